import { freePort, startServer, temporaryFolder } from './server.js';
import { tool } from './tools.js';

/** Starts an empty Redis that keeps nothing on disk. Pass the `port` of a stopped one to bring it back. */
export async function startRedis(options: { port?: number } = {}) {
  const port = options.port ?? (await freePort());
  const stop = await startServer({
    command: tool('redis-server'),
    args: ['--bind', '127.0.0.1', '--port', String(port), '--save', ''],
    folder: temporaryFolder('redis'),
    isReady: (log) => log.includes('Ready to accept connections'),
  });
  return { url: `redis://127.0.0.1:${port}`, port, stop };
}
