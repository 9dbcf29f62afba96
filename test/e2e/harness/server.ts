// Runs an outside server as a child process that cannot outlive this one.

import { type ChildProcess, spawn } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, mkdtempSync, openSync, readFileSync, rmSync } from 'node:fs';
import { type AddressInfo, createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { basename, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';

const START_TIMEOUT_MS = 300_000;

type Server = {
  command: string;
  args: string[];
  /** The working directory, which also takes the log. */
  folder: string;
  env?: NodeJS.ProcessEnv;
  /** Asked until it is true. Throwing counts as not yet. */
  isReady: (log: string) => boolean | Promise<boolean>;
};

/** Resolves, once the server is ready, to the function that stops it. */
export async function startServer({ command, args, folder, env, isReady }: Server): Promise<() => Promise<void>> {
  const logFile = join(folder, 'server.log');
  const output = openSync(logFile, 'w');
  // The kernel ends the child with us, even when we are killed and no handler runs.
  const child = spawn('setpriv', ['--pdeathsig', 'KILL', command, ...args], {
    cwd: folder,
    env,
    stdio: ['ignore', output, output],
  });
  closeSync(output);
  await once(child, 'spawn');
  child.unref();

  const deadline = Date.now() + START_TIMEOUT_MS;
  const log = () => readFileSync(logFile, 'utf8');
  const ready = async () => isReady(log());
  while (!(await ready().catch(() => false))) {
    if (hasEnded(child) || Date.now() > deadline) {
      await stop(child);
      throw new Error(`${basename(command)} did not start:\n${log().slice(-4000)}`);
    }
    await sleep(100);
  }
  return () => stop(child);
}

const hasEnded = (child: ChildProcess) => child.exitCode !== null || child.signalCode !== null;

async function stop(child: ChildProcess) {
  if (hasEnded(child)) return;
  child.ref();
  child.kill('SIGKILL');
  await once(child, 'exit');
}

export async function answers(url: string): Promise<boolean> {
  const response = await fetch(url, { signal: AbortSignal.timeout(60_000) });
  await response.arrayBuffer();
  return response.ok;
}

export async function freePort(): Promise<number> {
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { port } = server.address() as AddressInfo;
  await once(server.close(), 'close');
  return port;
}

const folders: string[] = [];
process.on('exit', () => {
  for (const folder of folders) rmSync(folder, { recursive: true, force: true });
});

/** A new folder, removed when this process exits. */
export function temporaryFolder(name: string): string {
  const folder = mkdtempSync(join(tmpdir(), `fhir-pep-${name}-`));
  folders.push(folder);
  return folder;
}
