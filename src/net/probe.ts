/** One trial of a dependency for `check --connect`. It asks about no patient, and throws an Error that says what to mend. */
export interface Probe {
  readonly name: string;
  run(): Promise<void>;
}
