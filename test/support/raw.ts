import { connect } from 'node:net';
import { text } from 'node:stream/consumers';

/** Sends bytes that an HTTP client would mend first, and gives all that comes back until the connection closes. */
export function raw(url: string, request: string | Buffer): Promise<string> {
  const socket = connect(Number(new URL(url).port), '127.0.0.1');
  socket.write(request);
  return text(socket);
}
