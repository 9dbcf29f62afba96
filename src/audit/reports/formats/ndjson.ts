import type { Overview } from '../overview.js';

export function* ndjson({ rows, verdict }: Overview): Generator<string> {
  if (verdict.damage.length > 0) yield `${JSON.stringify({ event: 'incomplete', damage: verdict.damage })}\n`;
  for (const row of rows) yield `${JSON.stringify(row)}\n`;
}
