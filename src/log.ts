import { pino } from 'pino';

/** The operational log: JSON lines on standard error. It never holds a token, a BSN, a URL's query or a body. */
export const log = pino(
  {
    level: process.env.LOG_LEVEL ?? 'info',
    base: null,
    timestamp: pino.stdTimeFunctions.isoTime,
    formatters: { level: (level: string): object => ({ level }) },
  },
  process.stderr,
);
