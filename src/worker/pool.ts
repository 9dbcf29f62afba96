// The main thread's side: starts workers when a heavy request needs one, and ends them when none does.

import { resolve } from 'node:path';
import { MessageChannel, Worker } from 'node:worker_threads';
import type { Limits } from '../config/schema.js';
import type { ConsentAnswer } from '../context/mitz/mitz.js';
import { PatientConflict } from '../context/patients.js';
import { toRefusal } from '../failure.js';
import type { Message } from '../fhir/request/parse.js';
import { type Holder, serversOf } from '../holder/holder.js';
import type { RequestScope, Runtime } from '../holder/request-scope.js';
import { log } from '../log.js';
import { takeMeasurement } from '../metrics.js';
import { resetLedger } from '../net/memory-budget.js';
import type { Outcome } from '../pipeline/exchange.js';
import { outcomeOf, refused } from '../pipeline/record.js';
import { Refusal } from '../refusal.js';
import { refusalOf } from '../upstream/call.js';
import { openChannel } from './channel.js';
import type { HolderSource, Job, MainMethods, WorkerMethods } from './job.js';

/** With two, one caller's heavy requests cannot keep those of the others waiting. */
const MAX_WORKERS = 2;
const IDLE_MS = 30_000;
/** The XML document with the most elements takes two thirds of this. A worker that needs more ends, and the process goes on. */
const MIN_HEAP_MIB = 768;
/** The built file, also when this one runs from source. */
const THREAD_FILE = resolve(import.meta.dirname, '../../dist/worker/thread.js');

interface Thread {
  readonly worker: Worker;
  /** The organisation of each request in it. */
  readonly callers: string[];
  readonly idle: NodeJS.Timeout;
}

const threads = new Map<number, Thread>();

/** Takes a request through `answerMessage` again, in a worker. It never rejects. */
export async function answerInWorker(
  scope: RequestScope,
  message: Message,
  recordWrite: MainMethods['recordWrite'],
): Promise<Outcome> {
  const { runtime, holder, caller, signal } = scope;
  const { store } = runtime;
  const job = await jobOf(scope, message);
  const party = caller.properties.subject_organization_id ?? caller.identity;
  const thread = threadFor(party, scope.limits);
  const { port1, port2 } = new MessageChannel();
  // If the worker ends halfway through a write, the record must still name its patient.
  let known = outcomeOf({ sent: message, caller });
  let hasWritten = false;
  const own: MainMethods = {
    holder: () => sourceOf(runtime, holder),
    recordWrite: (outcome) => {
      [known, hasWritten] = [outcome, true];
      return recordWrite(outcome);
    },
    findPatient: (key) => holder.patients.find(key).catch(conflictAsText),
    personOf: (patient) => holder.patients.personOf(patient).catch(conflictAsText),
    index: holder.index,
    token: async (server, rejected) =>
      serversOf(holder)
        .find(({ name }) => name === server)
        ?.token?.(rejected)
        .catch((error: unknown) => Promise.reject(refusalOf(error, scope.limits))),
    count: (...args) => store.count(...args),
    put: (...args) => store.put(...args),
    get: (...args) => store.get(...args),
  };
  const call = openChannel<WorkerMethods>(port1, own);
  const abort = (): void => void call('abort').catch(() => undefined);
  thread.callers.push(party);
  thread.worker.postMessage(port2, [port2]);
  if (signal?.aborted) abort();
  signal?.addEventListener('abort', abort);
  try {
    const { refusal, bases, ...outcome } = await call('answer', job);
    holder.addresses.add(bases);
    // The answer is held here until the client has read it.
    scope.memory?.[hasWritten ? 'overdraw' : 'reserve'](
      Math.max(0, (outcome.answer?.body?.length ?? 0) - job.heldBytes),
    );
    return { ...outcome, refusal: refusal && new Refusal(refusal.code, refusal.notes) };
  } catch (error) {
    return refused(known, toRefusal(error));
  } finally {
    signal?.removeEventListener('abort', abort);
    port1.close();
    thread.callers.splice(thread.callers.indexOf(party), 1);
    thread.idle.refresh();
  }
}

function conflictAsText(error: unknown): string {
  if (error instanceof PatientConflict) return error.message;
  throw error;
}

async function jobOf(
  { holder, caller, arrivedAt, tracing, workload, memory, mitzAnswers }: RequestScope,
  message: Message,
): Promise<Job> {
  // Mitz records each question, so none is asked twice. One that failed is left out, and asked again.
  const asked = await Promise.allSettled(
    [...mitzAnswers].map(async ([key, answer]): Promise<[string, ConsentAnswer]> => [key, await answer]),
  );
  const answers = asked.filter((one) => one.status === 'fulfilled').map(({ value }) => value);
  const progress = workload?.progress ?? { replies: [], counts: new Map() };
  const { all: bases, hasSeenOwn } = holder.addresses;
  return {
    holderId: holder.serial,
    caller,
    arrivedAt,
    bases,
    hasSeenOwn,
    secondBases: [holder.consentServer.addresses.all, holder.patientServer.addresses.all],
    typesSearched: [...holder.fhirServer.typesSearched],
    message,
    tracing,
    progress,
    mitzAnswers: answers,
    heldBytes: memory?.bytes ?? 0,
  };
}

function sourceOf({ config, pageLinks }: Runtime, holder: Holder): HolderSource {
  return {
    process: {
      ...config,
      client_certificates: undefined,
      page_links: { ...config.page_links, keys: [...pageLinks.keys] },
    },
    config: holder.config,
    policies: holder.policies.map(({ source }) => source),
  };
}

/** An organisation's requests share a worker. Another's get a free one, or else the least busy. */
function threadFor(party: string, limits: Limits): Thread {
  const running = [...threads.values()].sort((a, b) => a.callers.length - b.callers.length);
  const [leastBusy] = running;
  const own = running.find(({ callers }) => callers.includes(party));
  if (own) return own;
  return leastBusy && (leastBusy.callers.length === 0 || running.length === MAX_WORKERS) ? leastBusy : start(limits);
}

function start({ buffered_bytes: bytes }: Limits): Thread {
  let number = 1;
  while (threads.has(number)) number++;
  const worker = new Worker(THREAD_FILE, {
    workerData: { ledger: resetLedger(number), number, logLevel: log.level },
    resourceLimits: { maxOldGenerationSizeMb: Math.max(MIN_HEAP_MIB, (1.5 * bytes) / 2 ** 20) },
    execArgv: [],
  });
  const retire = (): void => {
    if (threads.get(number) !== thread) return;
    threads.delete(number);
    resetLedger(number);
    void worker.terminate();
  };
  const idle = setTimeout(() => thread.callers.length === 0 && retire(), IDLE_MS).unref();
  const thread: Thread = { worker, callers: [], idle };
  threads.set(number, thread);
  worker.on('message', takeMeasurement).on('exit', retire);
  worker.on('error', (error: NodeJS.ErrnoException) => {
    log.error({ cause: error.code ?? error.name }, 'a worker thread failed');
    retire();
  });
  worker.unref();
  return thread;
}
