import { connect } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';

/**
 * Sends `count` requests over kept-alive connections; `requestAt(n)` gives each as raw HTTP. Any answer but 200 throws.
 * It reads no more of an answer than its length, so as to leave the CPU to what is measured.
 */
export async function load(url, requestAt, { count, connections = 32, pauseMs = 0, until = () => false }) {
  const latencies = [];
  let next = 0;
  const client = async () => {
    const socket = connect({ port: Number(new URL(url).port), host: '127.0.0.1', noDelay: true });
    let waiting;
    let left = 0;
    socket
      .on('error', (error) => waiting.reject(error))
      .setTimeout(120_000, () => socket.destroy(new Error('no answer')));
    socket.on('data', (chunk) => {
      if (left === 0) {
        const head = chunk.toString('latin1', 0, chunk.indexOf('\r\n\r\n') + 4);
        if (!head.startsWith('HTTP/1.1 200')) return waiting.reject(new Error(chunk.toString()));
        left = head.length + Number(/content-length: (\d+)/i.exec(head)[1]);
      }
      left -= chunk.length;
      if (left === 0) waiting.resolve();
    });
    while (next < count && !until()) {
      const started = performance.now();
      await new Promise((resolve, reject) => {
        waiting = { resolve, reject };
        socket.write(requestAt(next++));
      });
      latencies.push(performance.now() - started);
      if (pauseMs) await sleep(pauseMs);
    }
    socket.destroy();
  };
  const started = performance.now();
  await Promise.all(Array.from({ length: connections }, client));
  return { perSecond: count / ((performance.now() - started) / 1000), latencies };
}

export const percentile = (values, share) => values.toSorted((a, b) => a - b)[Math.floor((values.length - 1) * share)];
