import { messageOf, Refusal } from '../refusal.js';
import { type Connection, connect, type RedisSettings } from './redis-connection.js';
import type { Store } from './store.js';

const PREFIX = 'fhir-pep:';
/** After a connection that never served a call, calls fail at once for this long. */
const RECONNECT_MS = 250;
/** One script, so that no counter is ever left without an expiry. */
const COUNT = `local count = redis.call('INCRBY', KEYS[1], ARGV[1])
if redis.call('PTTL', KEYS[1]) < 0 then redis.call('PEXPIRE', KEYS[1], ARGV[2]) end
return count`;

/** The store that replicas share. Any failure drops the connection and the next call makes one, so no outage needs other care. */
export class RedisStore implements Store {
  private connection: Connection | undefined;
  /** The last connection that served a call. */
  private answering: Connection | undefined;
  private failure = { until: 0, reason: '' };

  constructor(private readonly settings: RedisSettings) {}

  async claim(key: string, seconds: number): Promise<boolean> {
    return (await this.send(key, ['SET', PREFIX + key, '1', 'NX', 'PX', milliseconds(seconds)])) === 'OK';
  }

  async count(key: string, amount: number, seconds: number): Promise<number> {
    const count = await this.send(key, ['EVAL', COUNT, '1', PREFIX + key, String(amount), milliseconds(seconds)]);
    if (typeof count !== 'number') throw unavailable('a count is not a number');
    return count;
  }

  async put(key: string, value: string, seconds: number): Promise<void> {
    await this.send(key, ['SET', PREFIX + key, value, 'PX', milliseconds(seconds)]);
  }

  async get(key: string): Promise<string | undefined> {
    const value = await this.send(key, ['GET', PREFIX + key]);
    return typeof value === 'string' ? value : undefined;
  }

  async ping(): Promise<void> {
    await this.send(undefined, ['PING']);
  }

  async close(): Promise<void> {
    this.failure = { until: Number.POSITIVE_INFINITY, reason: 'the store was closed' };
    this.connection?.close();
    this.connection = undefined;
  }

  private async send(key: string | undefined, command: string[]): Promise<unknown> {
    if (performance.now() < this.failure.until) throw unavailable(this.failure.reason);
    const seconds = this.settings.timeout_seconds;
    let deadline: NodeJS.Timeout | undefined;
    let connection: Connection | undefined;
    try {
      connection = this.connection ?? this.connect();
      const { send } = connection;
      const reply = await new Promise((resolve, reject) => {
        // A connection that went silent may never report an error.
        deadline = setTimeout(() => reject(new Error(`no answer within ${seconds} s`)), seconds * 1000);
        send(key && PREFIX + key, command).then(resolve, reject);
      });
      this.answering = connection;
      return reply;
    } catch (error) {
      // After a failover the former primary answers with an error such as READONLY. A new connection finds the new one.
      if (connection) this.drop(connection, error);
      throw unavailable(describe(error));
    } finally {
      clearTimeout(deadline);
    }
  }

  private connect(): Connection {
    const connection = connect(this.settings, (error) => this.drop(connection, error));
    this.connection = connection;
    return connection;
  }

  private drop(connection: Connection, error: unknown): void {
    if (connection !== this.connection) return;
    this.connection = undefined;
    if (connection !== this.answering)
      this.failure = { until: performance.now() + RECONNECT_MS, reason: describe(error) };
    connection.close();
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
