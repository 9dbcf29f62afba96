// A worker thread. It takes heavy requests through the same stages as the main thread, with its own copy of each holder.

import { AsyncLocalStorage } from 'node:async_hooks';
import { setMaxListeners } from 'node:events';
import { type MessagePort, parentPort, workerData } from 'node:worker_threads';
import { LRUCache } from 'lru-cache';
import type { ProcessConfig } from '../config/schema.js';
import { PatientConflict } from '../context/patients.js';
import { readCapability } from '../fhir/capability-check.js';
import { createHolder, type Holder, Holders, serversOf } from '../holder/holder.js';
import { PageLinks } from '../holder/page-links.js';
import type { Runtime } from '../holder/request-scope.js';
import { createScope } from '../holder/request-scope.js';
import { log } from '../log.js';
import { joinLedger, MemoryBudget } from '../net/memory-budget.js';
import { Workload } from '../net/workload.js';
import { answerMessage } from '../pipeline/pipeline.js';
import type { Policy } from '../policy/policy.js';
import { makePolicy } from '../policy/rules.js';
import { PolicyTime } from '../policy/time-limit.js';
import { WasmPolicy } from '../policy/wasm.js';
import { MemoryStore } from '../store/memory.js';
import { openChannel, plainRefusal, type Remote } from './channel.js';
import type { HolderSource, Job, MainMethods, WorkerMethods } from './job.js';

interface Copy {
  readonly process: ProcessConfig;
  readonly holder: Holder;
}

const copies = new LRUCache<number, Promise<Copy>>({ max: 100 });
const modules = new LRUCache<string, Promise<WasmPolicy>>({ max: 100 });
/** The channel of the request that is running. A holder's copy outlives it. */
const channels = new AsyncLocalStorage<Remote<MainMethods>>();

joinLedger(workerData.ledger, workerData.number);
log.level = workerData.logLevel;

parentPort?.on('message', (port: MessagePort) => {
  const controller = new AbortController();
  setMaxListeners(0, controller.signal);
  const own: WorkerMethods = {
    answer: (job) => channels.run(main, answer, job, main, controller.signal),
    abort: () => controller.abort(),
  };
  const main = openChannel<MainMethods>(port, own);
});

async function answer(job: Job, main: Remote<MainMethods>, signal: AbortSignal): ReturnType<WorkerMethods['answer']> {
  const { holderId, caller, message, tracing } = job;
  const copy = copies.get(holderId) ?? main('holder').then(copyOf);
  copies.set(holderId, copy);
  const { process: config, holder: copied } = await copy;
  const patients: Holder['patients'] = {
    peek: () => undefined,
    find: (key) => main('findPatient', key).then(unlessConflict),
    personOf: (patient) => main('personOf', patient).then(unlessConflict),
  };
  const holder: Holder = { ...copied, patients, index: (...query) => main('index', ...query) };
  holder.addresses.add(job.bases);
  holder.addresses.hasSeenOwn ||= job.hasSeenOwn;
  holder.consentServer.addresses.add(job.secondBases[0]);
  holder.patientServer.addresses.add(job.secondBases[1]);
  for (const type of job.typesSearched) holder.fhirServer.typesSearched.add(type);
  const { limits } = config;
  const store: Runtime['store'] = {
    count: (...args) => main('count', ...args),
    put: (...args) => main('put', ...args),
    get: (...args) => main('get', ...args),
  };
  const memory = new MemoryBudget(limits.buffered_bytes, job.heldBytes);
  const runtime = { config, holders: new Holders([holder]), pageLinks: new PageLinks(config.page_links, store), store };
  const [policyTime, workload] = [new PolicyTime(limits.policy_seconds), new Workload(memory, job.progress)];
  const scope = createScope(runtime, holder, { caller, tracing, policyTime, memory, signal, workload }, job.arrivedAt);
  for (const [key, given] of job.mitzAnswers) scope.mitzAnswers.set(key, Promise.resolve(given));
  try {
    const outcome = await answerMessage(scope, message, (known) => main('recordWrite', known));
    return { ...outcome, refusal: outcome.refusal && plainRefusal(outcome.refusal), bases: holder.addresses.all };
  } finally {
    memory.free();
  }
}

function unlessConflict<T>(found: T | string): T {
  if (typeof found === 'string') throw new PatientConflict(found);
  return found;
}

async function copyOf({ process, config, policies: sources }: HolderSource): Promise<Copy> {
  const policies: Policy[] = [];
  for (const { name, compiled, hash, settings, statements } of sources) {
    const wasm = modules.get(`${name} ${hash}`) ?? WasmPolicy.load(name, compiled);
    modules.set(`${name} ${hash}`, wasm);
    policies.push(makePolicy(await wasm, { ...settings, capability: statements && readCapability(statements) }));
  }
  // The store is only for proofs of possession, and those were checked on the main thread.
  const holder = createHolder(config, policies, process, new MemoryStore());
  for (const server of serversOf(holder))
    server.token &&= async (rejected) => (await channels.getStore()?.('token', server.name, rejected)) ?? '';
  return { process, holder };
}
