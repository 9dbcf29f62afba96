import { once } from 'node:events';
import { createServer } from 'node:http';
import { log } from '../log.js';
import { Seeder } from '../sandbox/seed.js';
import { createStandIns, interrupted, SANDBOX_PATH } from '../sandbox/stand-ins.js';

/** Serves the issuer and Mitz stand-ins until told to end. `url` is where the proxy reaches `listen`. */
export async function sandbox(options: { listen: string; url: string; seed?: string }): Promise<void> {
  const [, host, port] = /^\[?(.+?)\]?:(\d{1,5})$/.exec(options.listen) ?? [];
  if (!host || Number(port) > 65535) throw new Error('--listen must be HOST:PORT, such as 127.0.0.1:8081');
  const { origin } = httpUrl('--url', options.url);

  // Nothing listens until the FHIR server has proved to hold no real patient.
  const seed = options.seed === undefined ? undefined : httpUrl('--seed', options.seed);
  const seeder = seed && new Seeder(seed.origin + seed.pathname.replace(/\/+$/, ''));
  if (seeder) log.info('waiting for the FHIR server, to give it the fictional patients');
  await seeder?.seed();

  const server = createServer(await createStandIns(origin, { beforeToken: seeder?.assertOnlyFictional.bind(seeder) }));
  const ended = interrupted();
  await once(server.listen(Number(port), host), 'listening');
  log.warn({ url: origin + SANDBOX_PATH }, 'the sandbox is ready, and gives a token to anyone who asks');
  await ended;
  server.close().closeAllConnections();
}

function httpUrl(option: string, text: string): URL {
  if (!/^https?:\/\//.test(text) || !URL.canParse(text)) throw new Error(`${option} must be an http or https URL`);
  return new URL(text);
}
