import { once } from 'node:events';
import http from 'node:http';
import https from 'node:https';

/** A server on a free loopback port. With `tls` it speaks HTTPS. */
export async function listen(listener: http.RequestListener, tls?: https.ServerOptions, port = 0) {
  const server = tls ? https.createServer(tls, listener) : http.createServer(listener);
  await once(server.listen(port, '127.0.0.1'), 'listening');
  const { port: bound } = server.address() as { port: number };
  return {
    server,
    port: bound,
    url: `${tls ? 'https' : 'http'}://127.0.0.1:${bound}`,
    stop: () => stop(server),
  };
}

/** In two statements, because on Node 20.11 the `close` of an HTTPS server returns nothing. */
export function stop(server: http.Server) {
  server.close();
  server.closeAllConnections();
}
