import { setMaxListeners } from 'node:events';
import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import type { Limits } from '../config/schema.js';
import { MemoryBudget } from '../net/memory-budget.js';

/** One packet can hold a thousand requests, which would take all of a holder's places until the first is read. */
const MAX_PIPELINED = 32;
const pipelined = new WeakMap<Socket, number>();
const departures = new WeakMap<Socket, AbortSignal>();

/** One request's place, from its arrival until it is both handled and out of the door. */
export interface Slot {
  readonly memory: MemoryBudget;
  /** Aborted when the client leaves. */
  readonly signal: AbortSignal;
  readonly isPastLimit: boolean;
  handled(): void;
}

/** Counts the requests in flight. It outlives reloads. */
export class InFlight {
  requests = 0;
  /** By holder, so that one whose server hangs cannot take the places of the others. */
  private readonly byHolder = new Map<string, number>();

  enter(holder: string, limits: Limits, response: ServerResponse): Slot {
    const memory = new MemoryBudget(limits.buffered_bytes);
    let isHandled = false;
    let isClosed = false;
    const leave = (): void => {
      memory.free();
      this.count(holder, -1);
    };
    onClose(response, () => {
      if (isClosed) return;
      isClosed = true;
      if (isHandled) leave();
    });
    const handled = (): void => {
      isHandled = true;
      if (isClosed) leave();
    };
    return {
      memory,
      signal: departureOf(response.req.socket),
      isPastLimit: this.count(holder, 1) > limits.requests_in_flight,
      handled,
    };
  }

  private count(holder: string, change: number): number {
    const count = (this.byHolder.get(holder) ?? 0) + change;
    this.byHolder.set(holder, count);
    this.requests += change;
    return count;
  }
}

export function isPastPipelineLimit({ socket }: IncomingMessage): boolean {
  return (pipelined.get(socket) ?? 0) >= MAX_PIPELINED;
}

/** A signal is costly to make, so the requests of one connection share theirs. */
function departureOf(socket: Socket): AbortSignal {
  const known = departures.get(socket);
  if (known) return known;
  const controller = new AbortController();
  setMaxListeners(0, controller.signal);
  socket.once('close', () => controller.abort('closed'));
  departures.set(socket, controller.signal);
  return controller.signal;
}

function onClose(response: ServerResponse, closed: () => void): void {
  response.on('close', closed);
  // A pipelined request has no socket yet, and is not told when that closes.
  if (response.socket) return;
  const { socket } = response.req;
  const count = (change: number): unknown => pipelined.set(socket, (pipelined.get(socket) ?? 0) + change);
  count(1);
  socket.setMaxListeners(0).once('close', closed);
  response.on('close', () => {
    count(-1);
    socket.off('close', closed);
  });
}
