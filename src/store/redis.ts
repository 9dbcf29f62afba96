import { createClient } from '@redis/client';
import type { ProcessConfig } from '../config/schema.js';
import { messageOf, Refusal } from '../refusal.js';
import type { Store } from './store.js';

const PREFIX = 'fhir-pep:';
/** After a failed attempt to connect, calls fail at once for this long. */
const RECONNECT_MS = 250;
/** One script, so that no counter is ever left without an expiry. */
const COUNT = `local count = redis.call('INCRBY', KEYS[1], ARGV[1])
if redis.call('PTTL', KEYS[1]) < 0 then redis.call('PEXPIRE', KEYS[1], ARGV[2]) end
return count`;

interface Connection {
  send(command: string[]): Promise<unknown>;
  close(): void;
}

/** The store that replicas share. A call connects when there is no connection, so an outage needs no other care. */
export class RedisStore implements Store {
  private connection: Connection | undefined;
  private failure = { until: 0, reason: '' };

  constructor(private readonly settings: NonNullable<ProcessConfig['redis']>) {}

  async claim(key: string, seconds: number): Promise<boolean> {
    return (await this.send('SET', PREFIX + key, '1', 'NX', 'PX', milliseconds(seconds))) === 'OK';
  }

  async count(key: string, amount: number, seconds: number): Promise<number> {
    const count = await this.send('EVAL', COUNT, '1', PREFIX + key, String(amount), milliseconds(seconds));
    if (typeof count !== 'number') throw unavailable('a count is not a number');
    return count;
  }

  async put(key: string, value: string, seconds: number): Promise<void> {
    await this.send('SET', PREFIX + key, value, 'PX', milliseconds(seconds));
  }

  async get(key: string): Promise<string | undefined> {
    const value = await this.send('GET', PREFIX + key);
    return typeof value === 'string' ? value : undefined;
  }

  async ping(): Promise<void> {
    await this.send('PING');
  }

  async close(): Promise<void> {
    this.failure = { until: Number.POSITIVE_INFINITY, reason: 'the store was closed' };
    this.connection?.close();
  }

  private async send(...command: string[]): Promise<unknown> {
    if (performance.now() < this.failure.until) throw unavailable(this.failure.reason);
    const seconds = this.settings.timeout_seconds;
    let deadline: NodeJS.Timeout | undefined;
    try {
      this.connection ??= this.connect();
      const { connection } = this;
      return await new Promise((resolve, reject) => {
        deadline = setTimeout(() => {
          reject(new Error(`no answer within ${seconds} s`));
          // A connection that went silent may never report an error.
          connection.close();
        }, seconds * 1000);
        connection.send(command).then(resolve, reject);
      });
    } catch (error) {
      throw unavailable(describe(error));
    } finally {
      clearTimeout(deadline);
    }
  }

  private connect(): Connection {
    const { url, tls, timeout_seconds: seconds } = this.settings;
    const socket = { connectTimeout: seconds * 1000, reconnectStrategy: false as const };
    const client = createClient({
      url,
      socket: tls ? { ...socket, ...tls, tls: true } : socket,
      RESP: 2,
      disableClientInfo: true,
      // The library's own deadline costs an AbortSignal per command, and ends once the command is written.
      commandOptions: { timeout: undefined },
    });
    const close = (): void => {
      if (this.connection === connection) this.connection = undefined;
      if (client.isOpen) client.destroy();
    };
    const ready = client.on('error', close).connect();
    const connection: Connection = { send: (command) => ready.then(() => client.sendCommand(command)), close };
    ready.catch((error: unknown) => {
      const until = Math.max(this.failure.until, performance.now() + RECONNECT_MS);
      this.failure = { until, reason: describe(error) };
      close();
    });
    return connection;
  }
}

function milliseconds(seconds: number): string {
  return String(Math.max(1, Math.ceil(seconds * 1000)));
}

/** Redis quotes a command's arguments in some errors, and a stored value may name a patient. */
function describe(error: unknown): string {
  return messageOf(error).replace(/, with args.*/s, '') || String((error as NodeJS.ErrnoException).code);
}

function unavailable(reason: string): Refusal {
  return new Refusal('store_unavailable', { reason: `Redis: ${reason}` });
}
