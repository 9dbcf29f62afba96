// The process that is measured: a yardstick, the first stages of the proxy, or all of it. It runs the built code.

import { once } from 'node:events';
import http from 'node:http';

const [kind, config, upstream] = process.argv.slice(2);
const STAGES = ['forward', 'token', 'parse', 'decide', 'check'];
const agent = new http.Agent({ keepAlive: true });

async function listen(server) {
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return `http://127.0.0.1:${server.address().port}`;
}

function relay() {
  const { hostname, port } = new URL(upstream);
  return http.createServer((request, response) => {
    const { method, url: path, headers } = request;
    const outgoing = http.request({ hostname, port, method, path, headers, agent }, (reply) => {
      reply.pipe(response.writeHead(reply.statusCode, reply.headers));
    });
    request.pipe(outgoing);
  });
}

async function expressProxy() {
  const [{ default: express }, { default: httpProxy }] = await Promise.all([import('express'), import('http-proxy')]);
  const proxy = httpProxy.createProxyServer({ target: upstream, agent });
  return http.createServer(express().use((request, response) => proxy.web(request, response)));
}

/** The proxy's own listener and stages, up to and including `last`. */
async function firstStages(last) {
  const from = (name) => import(`../dist/${name}.js`);
  const names = [
    'runtime',
    'store/open',
    'http/listener',
    'http/incoming',
    'fhir/request/parse',
    'authorize/authorize',
    'forward/rebuild',
    'forward/forward',
    'release/release',
  ];
  const pep = Object.assign({}, ...(await Promise.all(names.map(from))));
  const runtime = pep.createRuntime(await pep.loadAll(config), await pep.openStore());
  const [holder] = runtime.holders.all;
  const { limits } = runtime.config;
  const has = (stage) => STAGES.indexOf(stage) <= STAGES.indexOf(last);
  const answer = async (incoming) => {
    let path = incoming.url.slice(holder.basePath.length);
    const caller = has('token') && (await holder.authenticator.authenticate(incoming, ''));
    if (has('parse')) {
      const request = pep.parseRequest(await pep.readMessage(incoming, path, runtime.config), 'R4', limits);
      const visit = { holder, caller, limits, tracing: {}, questions: new Map() };
      const permit = has('decide') ? await pep.authorize(visit, { request }, {}) : { request, params: request.params };
      const outgoing = pep.rebuild(visit, permit);
      if (has('check')) return pep.checkAnswer(visit, permit, outgoing.path, await pep.forward(visit, outgoing), {});
      path = pep.targetOf(outgoing.path, outgoing.params);
    }
    return holder.upstream.send({ method: 'GET', path, maxBytes: limits.answer_bytes, repeatable: true });
  };
  const handle = async (incoming, response) => {
    const { status, body } = await answer(incoming);
    response.writeHead(status, { 'content-length': body.length }).end(body);
  };
  return pep.createProxyServer({ runtime, handle });
}

async function start() {
  if (kind === 'relay') return listen(relay());
  if (kind === 'express') return listen(await expressProxy());
  if (STAGES.includes(kind)) return listen(await firstStages(kind));
  if (kind === 'unlogged') (await import('../dist/audit/log/audit-log.js')).AuditLog.prototype.record = async () => {};
  return (await (await import('../dist/service.js')).startService(config)).url;
}

process.on('disconnect', () => process.exit());
process.on('message', () => {
  const { userCPUTime, systemCPUTime, maxRSS } = process.resourceUsage();
  process.send({ cpu: userCPUTime + systemCPUTime, rss: process.memoryUsage.rss() / 2 ** 20, peak: maxRSS / 1024 });
});
process.send(await start());
