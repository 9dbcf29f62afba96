import { type FhirVersion, loadRecords } from './records.js';
import { answers, startServer, temporaryFolder } from './server.js';
import { hapiClassPath, sharedData, tool } from './tools.js';

export type Hapi = { url: string; stop: () => Promise<void> };

/** Chosen for start-up time. They cost peak speed, so do not benchmark HAPI with them. */
const JVM_FLAGS = [
  '-XX:TieredStopAtLevel=1',
  '-XX:+UseSerialGC',
  '-Xms1g',
  '-Xmx2g',
  '-XX:MetaspaceSize=512m',
  '-XX:+UnlockDiagnosticVMOptions',
  '-XX:-BytecodeVerificationRemote',
];

/**
 * A HAPI FHIR server that holds the published examples of `records.ts`.
 *
 * When FHIR_PEP_HAPI_R4 or FHIR_PEP_HAPI_STU3 names a running one (see `with-hapi.ts`), that is used and `stop` leaves
 * it running. Other test files then share it, so write only to patients of your own.
 */
export async function startHapi(version: FhirVersion): Promise<Hapi> {
  const running = process.env[`FHIR_PEP_HAPI_${version}`];
  if (running) return { url: running, stop: async () => {} };

  sharedData(); // Fail now, not after the slow start.
  const hapi = await startEmptyHapi(version);
  try {
    await loadRecords(version, hapi.url);
    return hapi;
  } catch (error) {
    await hapi.stop();
    throw error;
  }
}

export async function startEmptyHapi(version: FhirVersion): Promise<Hapi> {
  let url = '';
  const stop = await startServer({
    command: tool('java'),
    args: [
      ...JVM_FLAGS,
      '-Dorg.slf4j.simpleLogger.defaultLogLevel=warn',
      '-cp',
      hapiClassPath(),
      'HapiServer',
      version,
    ],
    folder: temporaryFolder('hapi'),
    // HAPI picks its own port: one that we chose could be taken during the slow start.
    isReady(log) {
      url = /^Serving (\S+)\n/m.exec(log)?.[1] ?? '';
      return url !== '' && answers(`${url}/Patient`);
    },
  });
  return { url, stop };
}
