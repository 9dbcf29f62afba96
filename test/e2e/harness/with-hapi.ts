// Runs a command with both HAPI servers up, so that all its test files share one slow start.
//
//   tsx test/e2e/harness/with-hapi.ts <command…>

import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { startHapi } from './hapi.js';

const [command, ...args] = process.argv.slice(2);
if (!command) {
  console.error('usage: with-hapi.ts <command…>');
  process.exit(2);
}

const [r4, stu3] = await Promise.all([startHapi('R4'), startHapi('STU3')]);
try {
  const env = { ...process.env, FHIR_PEP_HAPI_R4: r4.url, FHIR_PEP_HAPI_STU3: stu3.url };
  const child = spawn(command, args, { env, stdio: 'inherit' });
  for (const signal of ['SIGINT', 'SIGTERM'] as const) process.on(signal, () => child.kill(signal));
  const [status] = await once(child, 'exit');
  process.exitCode = status ?? 1;
} finally {
  await Promise.all([r4.stop(), stu3.stop()]);
}
