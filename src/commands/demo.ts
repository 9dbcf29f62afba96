import { once } from 'node:events';
import { mkdtemp, rm } from 'node:fs/promises';
import { createServer, type Server } from 'node:http';
import type { AddressInfo } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import type { Holder } from '../holder/holder.js';
import { log } from '../log.js';
import { patientsAt } from '../sandbox/demo/examples.js';
import { createPage, onlyLocal, permits, type Switches } from '../sandbox/demo/page.js';
import { type Options, readSetup, writeConfig } from '../sandbox/demo/setup.js';
import { chosenTour, fictionalTour, nextSteps } from '../sandbox/demo/tour.js';
import { createStore } from '../sandbox/fhir-server.js';
import { CONSENTING, type FictionalRecord, RECORDS, recordsWith } from '../sandbox/patients.js';
import { createStandIns, interrupted, SANDBOX_PATH } from '../sandbox/stand-ins.js';
import { startService } from '../service.js';
import { dryRuntime } from './dry-run/dry-run.js';

const HOST = '127.0.0.1';
const DEFAULT_PORT = 8080;

/** Runs the real proxy with the stand-ins and the page, all on loopback, until Ctrl-C. */
export async function demo(options: Options): Promise<void> {
  if (!process.env.LOG_LEVEL) log.level = 'error';
  const setup = await readSetup(options);
  const ended = interrupted();
  const side = createServer();
  const folder = await mkdtemp(join(tmpdir(), 'fhir-pep-demo-'));
  try {
    const origin = `http://${HOST}:${await listen(side, 0)}`;
    const urls = { base: `http://${HOST}:${await freePort(options.port)}/fhir`, sandbox: origin + SANDBOX_PATH };
    const config = await writeConfig(folder, setup, urls);
    const runtime = await dryRuntime(config);
    const patients = await patientsAt(runtime.holders.all[0] as Holder, setup);
    const switches: Switches = {};
    const page = createPage({ runtime, setup, urls, patients, switches });
    const standIns = await createStandIns(origin, {
      store: setup.server ? undefined : createStore(`${urls.sandbox}/fhir`, () => recordsUnder(switches)),
      scope: setup.scope,
      permits: (bsn) => permits(setup, switches, bsn),
    });
    side.on(
      'request',
      onlyLocal((request, response) => (request.url === '/' ? page : standIns)(request, response)),
    );

    const service = await startService(config);
    try {
      const isChosen = options.fhir ?? options.use ?? options.permit;
      const tour = isChosen ? await chosenTour(urls, setup, patients) : await fictionalTour(urls);
      const steps = await nextSteps(urls, config, setup.permitted[0] ?? CONSENTING.bsn);
      console.log([...tour, ...steps].join('\n'));
      await ended;
    } finally {
      await service.stop();
    }
  } finally {
    side.close().closeAllConnections();
    await rm(folder, { recursive: true, force: true });
  }
}

function recordsUnder({ current }: Switches): readonly FictionalRecord[] {
  return current ? recordsWith(current.restricts ? current.bsn : undefined) : RECORDS;
}

async function listen(server: Server, port: number): Promise<number> {
  await once(server.listen(port, HOST), 'listening');
  return (server.address() as AddressInfo).port;
}

/** `public_url` holds the port, so it is chosen before the proxy starts. Only the default may give way to another. */
async function freePort(asked: string | undefined): Promise<number> {
  if (asked !== undefined && !(/^\d+$/.test(asked) && Number(asked) <= 65535)) {
    throw new Error('--port must be a number from 0 to 65535');
  }
  const trial = createServer();
  const port = await listen(trial, Number(asked ?? DEFAULT_PORT)).catch((error: NodeJS.ErrnoException) => {
    if (asked === undefined) return listen(trial, 0);
    throw new Error(`cannot listen on port ${asked} (${error.code}). Choose another --port, or 0 for a free one`);
  });
  await once(trial.close(), 'close');
  return port;
}
