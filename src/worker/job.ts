// What the main thread and a worker tell each other about one heavy request.

import type { HolderConfig, ProcessConfig } from '../config/schema.js';
import type { ConsentAnswer } from '../context/mitz/mitz.js';
import type { Patient } from '../context/patients.js';
import type { RuleIndex } from '../context/rule-index.js';
import type { PatientKey } from '../fhir/ownership/patient.js';
import type { Message } from '../fhir/request/parse.js';
import type { RequestScope } from '../holder/request-scope.js';
import type { WorkDone } from '../net/workload.js';
import type { Outcome } from '../pipeline/exchange.js';
import type { Caller } from '../policy/caller.js';
import type { PolicySource } from '../policy/policy.js';
import type { Store } from '../store/store.js';
import type { PlainRefusal } from './channel.js';

/** All that is needed to go on from `parse`. */
export interface Job {
  /** Names one holder of one configuration. */
  readonly holderId: number;
  readonly caller: Caller;
  readonly arrivedAt: number;
  /** The server's bases as they are known now. */
  readonly bases: readonly string[];
  readonly hasSeenOwn: boolean;
  /** Those of the server that has the Consents, and of the one that has the Patients. */
  readonly secondBases: readonly [readonly string[], readonly string[]];
  readonly typesSearched: readonly string[];
  readonly message: Message;
  readonly tracing: RequestScope['tracing'];
  readonly progress: WorkDone;
  readonly mitzAnswers: [string, ConsentAnswer][];
  /** What the request holds of `limits.buffered_bytes` on the main thread. */
  readonly heldBytes: number;
}

/** What a worker builds its own copy of a holder from. It reads no file, as those may have changed since the last load. */
export interface HolderSource {
  readonly process: ProcessConfig;
  readonly config: HolderConfig;
  readonly policies: readonly PolicySource[];
}

export type WorkerMethods = {
  answer(
    job: Job,
  ): Promise<
    Omit<Outcome, 'refusal'> & { readonly refusal: PlainRefusal | undefined; readonly bases: readonly string[] }
  >;
  abort(): void;
};

/** The log, the store, the index, the tokens and the cache of patients stay with the main thread. A text in place of a value is a PatientConflict. */
export type MainMethods = Pick<Store, 'count' | 'put' | 'get'> & {
  holder(): HolderSource;
  findPatient(key: PatientKey): Promise<Patient | string>;
  personOf(patient: Patient): Promise<Patient | string>;
  index: RuleIndex;
  token(server: string, rejected: string | undefined): Promise<string | undefined>;
  recordWrite(outcome: Outcome): Promise<void>;
};
