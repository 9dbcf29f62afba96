const INTERVAL_MS = 250;

/** A percentage on standard error, if that is a terminal and the work takes a while. */
export class Progress {
  private next = performance.now() + INTERVAL_MS;
  private shown = false;

  /** The function to tell of each piece of `total` bytes that is done. */
  of(total: number, label = 'Reading the access log'): ((bytes: number) => void) | undefined {
    if (!process.stderr.isTTY) return undefined;
    let done = 0;
    return (bytes) => {
      done += bytes;
      if (performance.now() < this.next) return;
      this.next = performance.now() + INTERVAL_MS;
      this.shown = true;
      process.stderr.write(`\r${label}: ${Math.min(100, Math.floor((100 * done) / total))}%\x1b[K`);
    };
  }

  /** Call this before printing anything else. */
  clear(): void {
    if (this.shown) process.stderr.write('\r\x1b[K');
    this.shown = false;
  }
}
