/** As many as a browser would send to one server. */
const AT_A_TIME = 6;

/**
 * Does the work for a few items at a time, and gives the results in their order. After a failure it starts no more.
 * It throws the failure of the earliest item, but only when all work has ended, so that none outlives its request.
 */
export async function sideBySide<T, R>(items: readonly T[], work: (item: T) => Promise<R>): Promise<R[]> {
  const results: Promise<R>[] = [];
  let hasFailed = false;
  const lane = async (): Promise<void> => {
    while (results.length < items.length && !hasFailed) {
      const result = work(items[results.length] as T);
      results.push(result);
      await result.catch(() => {
        hasFailed = true;
      });
    }
  };
  await Promise.all(items.slice(0, AT_A_TIME).map(lane));
  return Promise.all(results);
}

export function batchesOf<T>(items: readonly T[], size: number): T[][] {
  return Array.from({ length: Math.ceil(items.length / size) }, (_, index) =>
    items.slice(index * size, (index + 1) * size),
  );
}
