import { once } from 'node:events';
import { mkdtemp, rm, writeFile } from 'node:fs/promises';
import { createServer, type Server } from 'node:http';
import type { AddressInfo } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { log } from '../log.js';
import { Endpoint } from '../net/endpoint.js';
import { createStore } from '../sandbox/fhir-server.js';
import { SANDBOX_AUDIENCE } from '../sandbox/issuer.js';
import { CONSENTING, guideRequests, OBJECTING, RESTRICTING } from '../sandbox/patients.js';
import { createStandIns, interrupted, SANDBOX_PATH } from '../sandbox/stand-ins.js';
import { startService } from '../service.js';

const HOST = '127.0.0.1';
const DEFAULT_PORT = 8080;

/** Runs the real proxy before the stand-ins, all on loopback, until Ctrl-C. */
export async function demo(options: { port?: string }): Promise<void> {
  if (!process.env.LOG_LEVEL) log.level = 'error';
  const ended = interrupted();
  const standIns = createServer();
  const folder = await mkdtemp(join(tmpdir(), 'fhir-pep-demo-'));
  try {
    const origin = `http://${HOST}:${await listen(standIns, 0)}`;
    const sandbox = origin + SANDBOX_PATH;
    standIns.on('request', await createStandIns(origin, { store: createStore(`${sandbox}/fhir`) }));
    const port = await freePort(options.port);
    const base = `http://${HOST}:${port}/fhir`;
    const config = await writeConfig(folder, port, base, sandbox);
    const service = await startService(config);
    try {
      await showRequests(base, sandbox);
      console.log(whatToTry(base, sandbox, config));
      await ended;
    } finally {
      await service.stop();
    }
  } finally {
    standIns.close().closeAllConnections();
    await rm(folder, { recursive: true, force: true });
  }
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

async function writeConfig(folder: string, port: number, base: string, sandbox: string): Promise<string> {
  const holder = `ura: "00000666"
facility_type: Z3
public_url: ${base}
fhir:
  url: ${sandbox}/fhir
  version: R4
issuers:
  - issuer: ${sandbox}/issuer
    audience: ${SANDBOX_AUDIENCE}
    jwks_url: ${sandbox}/issuer/jwks.json
mitz:
  url: ${sandbox}/mitz
restrictions:
  consents: true
  labels: [V]
  emergency_roles: ["01.015"]
policies:
  - use: pzp_gf
  - use: bgz
`;
  const config = join(folder, 'pep.yaml');
  await writeFile(join(folder, 'holder.yaml'), holder);
  await writeFile(config, `listen: ${HOST}:${port}\naudit:\n  directory: audit\nholders:\n  - holder.yaml\n`);
  return config;
}

async function showRequests(base: string, sandbox: string): Promise<void> {
  const token = (await get(sandbox, '/issuer/token', 200)).trim();
  console.log('fhir-pep is running before a FHIR store with fictional patients. A doctor elsewhere looks up two.');
  for (const patient of [CONSENTING, OBJECTING]) {
    const path = guideRequests(patient).patient;
    const [status, stance] = patient.consents ? [200, 'has given consent in Mitz'] : [403, 'has not'];
    const answer = JSON.parse(await get(base, path, status, { authorization: `Bearer ${token}` }));
    console.log(`\n${patient.given} ${patient.family} ${stance}:\n  GET ${base}${path}`);
    console.log(`  ${status} ${JSON.stringify(answer.entry?.[0].resource ?? answer)}`);
  }
  const path = `/Condition?patient=${RESTRICTING.id}`;
  console.log(`\n${RESTRICTING.given} ${RESTRICTING.family} withholds one condition. An emergency lifts that:`);
  for (const purpose of ['TREAT', 'ETREAT']) {
    const own = (await get(sandbox, `/issuer/token?scope=bgz&purpose_of_use=${purpose}`, 200)).trim();
    const { entry } = JSON.parse(await get(base, path, 200, { authorization: `Bearer ${own}` }));
    const found = entry.map(({ resource }: { resource: { code: { text: string } } }) => resource.code.text);
    console.log(`  GET ${base}${path} with the purpose ${purpose}\n  200 ${found.join(', ')}`);
  }
}

async function get(url: string, path: string, expected: number, headers = {}): Promise<string> {
  const call = { method: 'GET', path, headers, maxBytes: 1024 * 1024, repeatable: true };
  const { status, body } = await new Endpoint('fhir', { url, timeout_seconds: 30 }).send(call);
  if (status !== expected) throw new Error(`the demo expected status ${expected} and got ${status}: ${body}`);
  return body.toString();
}

function whatToTry(base: string, sandbox: string, config: string): string {
  const curl = (path: string): string => `curl -H "Authorization: Bearer $TOKEN" '${base}${path}'`;
  const { patient, directives } = guideRequests(CONSENTING);
  return `
In another terminal, get a token. Then find Anna and read her treatment directive (200):
  TOKEN=$(curl -s ${sandbox}/issuer/token)
  ${curl(patient)}
  ${curl(directives)}

Ask for Bram's directive, or for all of Anna's record (403):
  ${curl(guideRequests(OBJECTING).directives)}
  ${curl(`${patient}&_revinclude=*`)}

See who asked for Anna's record:
  node "${process.argv[1]}" audit export --config "${config}" --bsn ${CONSENTING.bsn} --format csv

Ctrl-C stops the demo and removes its files.`;
}
