import { setImmediate as nextTurn } from 'node:timers/promises';
import type { ProcessConfig } from '../../config/schema.js';
import { log } from '../../log.js';
import { auditHead } from '../../metrics.js';
import { messageOf, Refusal } from '../../refusal.js';
import type { AuditEvent } from '../event.js';
import { Chain } from './chain.js';
import type { Writer } from './folder.js';
import { formatHead, type Head, MAX_LINE_BYTES } from './line.js';

// One timer serves deadlines, repairs and the head. Ticks are counted, so that a busy CPU is not taken for a hung disk.
const TICK_MS = 1000;
const DEADLINE_TICKS = 5;
const HEAD_TICKS = 60;
const MAX_EVENT_BYTES = MAX_LINE_BYTES - 1024;

/** The log is in order, and would take a shorter record. */
export class RecordTooLong extends Refusal {
  constructor() {
    super('audit_unavailable', { reason: 'the record is too long' });
  }
}

/** The records that go to disk in one write, and share its fate. */
class Group {
  readonly events: string[] = [];
  ticks = 0;
  refused = false;
  resolve!: () => void;
  reject!: (refusal: Refusal) => void;
  readonly synced = new Promise<void>((resolve, reject) => {
    this.resolve = resolve;
    this.reject = reject;
  });
}

/** The access log of one process. */
export class AuditLog {
  private waiting: Group | undefined;
  private writing: Group | undefined;
  /** Set from a failure until a `recovery` record that tells of it is on disk. */
  private outage: { cause: string; since: string; refused: number } | undefined;
  private closing: Promise<void> | undefined;
  private logged: Head | undefined;
  private ticks = 0;
  private readonly timer = setInterval(() => this.tick(), TICK_MS).unref();

  private constructor(private readonly chain: Chain) {}

  static async open(settings: ProcessConfig['audit'], writer: Writer = 'pep'): Promise<AuditLog> {
    const chain = await Chain.claim(settings, writer).catch((error) => {
      throw new Error(`The access log in ${settings.directory} cannot be written: ${messageOf(error)}`);
    });
    return new AuditLog(chain);
  }

  get healthy(): boolean {
    return !this.outage && !this.closing;
  }

  /** Resolves when the record is on disk. Otherwise rejects with `audit_unavailable`, within five seconds. */
  record(event: AuditEvent): Promise<void> {
    if (this.closing) return Promise.reject(unavailable('the log is closed'));
    if (this.outage && this.writing?.refused) {
      this.outage.refused++;
      return Promise.reject(unavailable(this.outage.cause));
    }
    const json = JSON.stringify(event);
    if (json.length * 3 > MAX_EVENT_BYTES && Buffer.byteLength(json) > MAX_EVENT_BYTES) {
      return Promise.reject(new RecordTooLong());
    }
    const group = this.nextGroup();
    group.events.push(json);
    return group.synced;
  }

  /** Waits for the records that were handed in, publishes the head and gives up the chain. */
  close(): Promise<void> {
    this.closing ??= (async () => {
      await Promise.allSettled([this.writing?.synced, this.waiting?.synced]);
      clearInterval(this.timer);
      this.publishHead(true);
      // A write that hangs keeps the lock until the process ends: it could still land.
      if (!this.writing) await this.chain.close();
    })();
    return this.closing;
  }

  private nextGroup(): Group {
    if (this.waiting) return this.waiting;
    this.waiting = new Group();
    if (!this.writing) void this.writeGroups();
    return this.waiting;
  }

  private async writeGroups(): Promise<void> {
    // The other requests of this turn of the event loop join the first group.
    await nextTurn();
    while (this.waiting && !this.writing) {
      const group = this.waiting;
      this.writing = group;
      this.waiting = undefined;
      try {
        await this.write(group);
        group.resolve();
      } catch (error) {
        this.refuse(group, messageOf(error));
      }
      this.writing = undefined;
    }
  }

  private async write(group: Group): Promise<void> {
    const wanted = (): boolean => !group.refused;
    if (this.outage) {
      await this.chain.repair();
      await this.chain.append([JSON.stringify({ event: 'recovery', ...this.outage }), ...group.events], wanted);
      log.info(this.outage, 'the audit log can be written again');
      this.outage = undefined;
    } else if (group.events.length > 0) {
      await this.chain.append(group.events, wanted);
    } else if (!(await this.chain.isInPlace())) {
      throw new Error('the current file was removed, replaced or changed');
    }
  }

  private refuse(group: Group, cause: string): void {
    if (group.refused) return;
    if (!this.outage) log.error({ cause }, 'the audit log cannot be written: requests get 503');
    this.outage ??= { cause, since: new Date().toISOString(), refused: 0 };
    this.outage.refused += group.events.length;
    group.refused = true;
    group.reject(unavailable(cause));
  }

  private tick(): void {
    const { writing, waiting } = this;
    if (waiting) waiting.ticks++;
    if (writing && ++writing.ticks >= DEADLINE_TICKS) {
      for (const group of [writing, waiting]) if (group) this.refuse(group, 'the disk does not answer');
      this.waiting = undefined;
    }
    // An empty group checks the file or repairs the log, so that readiness is right when no request comes.
    if (!writing && !waiting && !this.closing) this.nextGroup().synced.catch(() => undefined);
    this.publishHead(this.ticks++ % HEAD_TICKS === 0);
  }

  private publishHead(inLog: boolean): void {
    const { head } = this.chain;
    if (head.seq === 0) return;
    auditHead.reset();
    auditHead.set({ chain: head.chain, hash: head.hash }, head.seq);
    if (!inLog || head === this.logged) return;
    this.logged = head;
    log.info({ head: formatHead(head) }, 'audit head');
  }
}

function unavailable(reason: string): Refusal {
  return new Refusal('audit_unavailable', { reason });
}
