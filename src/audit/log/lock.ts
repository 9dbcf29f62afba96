// The kernel's flock on the log file itself: it ends with the process however that dies, it holds between containers
// and whatever their pids, and it leaves no lock file to go stale or to be tidied away. Node has no call for it.

import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { constants } from 'node:fs';
import { type FileHandle, open } from 'node:fs/promises';
import { messageOf } from '../../refusal.js';

const MACOS_O_EXLOCK = 0x20;

/** This system or file system cannot lock a file. */
export class NoLocks extends Error {}

/** Opens a file and locks it until it is closed. Gives undefined if someone else has the lock. */
export async function openLocked(path: string, flags: number): Promise<FileHandle | undefined> {
  if (process.platform === 'darwin') {
    return open(path, flags | MACOS_O_EXLOCK | constants.O_NONBLOCK, 0o600).catch((error) => {
      if (error.code === 'EAGAIN') return undefined;
      throw error.code === 'ENOTSUP' ? new NoLocks(error.message) : error;
    });
  }
  const handle = await open(path, flags, 0o600);
  let locked = false;
  try {
    locked = await flock(handle.fd);
    return locked ? handle : undefined;
  } catch (error) {
    throw new NoLocks(`flock failed: ${messageOf(error)}`);
  } finally {
    if (!locked) await handle.close();
  }
}

/** The lock belongs to the open file that we share with the command, so it stays ours when the command has ended. */
async function flock(fd: number): Promise<boolean> {
  const env = { PATH: [process.env.PATH, '/usr/bin', '/bin'].filter(Boolean).join(':') };
  const command = spawn('flock', ['-x', '-n', '3'], { stdio: ['ignore', 'ignore', 'pipe', fd], env });
  let complaint = '';
  command.stderr?.on('data', (text) => {
    complaint += text;
  });
  const [code, signal] = await once(command, 'close');
  // Both util-linux and BusyBox report a lock that is taken with 1 and no text.
  if (code === 0 || (code === 1 && !complaint)) return code === 0;
  throw new Error(complaint.trim() || `it ended with ${code ?? signal}`);
}
