// Needs no Docker engine: it follows the Dockerfile's steps in a temporary folder, and starts the result with the
// commands and configuration of docker-compose.yml, with host names and ports mapped to loopback.

import assert from 'node:assert/strict';
import { execFileSync, spawnSync } from 'node:child_process';
import { cpSync, existsSync, mkdirSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { before, test } from 'node:test';
import { parse, parseAllDocuments } from 'yaml';
import { CONSENTING, guideRequests, OBJECTING } from '../../src/sandbox/patients.js';
import { Authority } from '../support/certificates.js';
import { startDemo } from '../support/demo.js';
import { startEmptyHapi, startHapi } from './harness/hapi.js';
import { answers, freePort, startServer, temporaryFolder } from './harness/server.js';
import { tool } from './harness/tools.js';

const repository = resolve(import.meta.dirname, '../..');
const read = (path) => readFileSync(resolve(repository, path), 'utf8');
const compose = parse(execFileSync(tool('docker-compose'), ['config'], { cwd: repository, encoding: 'utf8' }));
const { pep, sandbox, hapi } = compose.services;

/** Moves the image's absolute paths into `root`. */
const within = (root, text) => text.replace(/(?<=^|\s)\/(app|etc|usr|var)\b/gm, `${root}/$1`);

function followDockerfile() {
  const context = read('.dockerignore').match(/(?<=^!).+/gm);
  const stages = {};
  let stage;
  for (const [, instruction, rest] of read('Dockerfile').matchAll(/^([A-Z]+) (.+)/gm)) {
    const words = rest.split(' ');
    if (instruction === 'FROM') {
      stage = { root: temporaryFolder('image') };
      stages[words[2]] = stage;
      mkdirSync(join(stage.root, 'usr/local/bin'), { recursive: true });
    } else if (instruction === 'WORKDIR') {
      stage.cwd = within(stage.root, rest);
      mkdirSync(stage.cwd, { recursive: true });
    } else if (instruction === 'COPY' && rest.startsWith('--from=openpolicyagent/opa:')) {
      const version = /:([\d.]+)-static/.exec(rest)[1];
      assert.ok(execFileSync(tool('opa'), ['version'], { encoding: 'utf8' }).includes(`Version: ${version}\n`));
      symlinkSync(tool('opa'), within(stage.root, words.at(-1)));
    } else if (instruction === 'COPY') {
      const from = words[0].startsWith('--from=') && stages[words.shift().slice(7)].root;
      const target = words.pop();
      for (const source of words) {
        assert.ok(from || context.includes(source), `.dockerignore lets ${source} through`);
        const to = join(stage.cwd, target, target.endsWith('/') ? source : '');
        cpSync(join(from || repository, source), to, { recursive: true, verbatimSymlinks: true });
      }
    } else if (instruction === 'RUN') {
      const script = within(stage.root, rest).replace('-o 1000 -g 1000', '');
      const env = { ...process.env, npm_config_prefer_offline: 'true' };
      execFileSync('sh', ['-c', script], { cwd: stage.cwd, env, stdio: 'pipe', timeout: 600_000 });
    } else stage[instruction] = rest;
  }
  return stage;
}

let image;
before(() => {
  image = followDockerfile();
});

/** The image's entry point with `args`, in the form that `startServer` takes. */
function container(args, variables = {}) {
  const PATH = [join(image.root, 'usr/local/bin'), dirname(process.execPath), '/usr/bin'].join(':');
  const env = { PATH, ...Object.fromEntries([image.ENV.split('=')]), ...variables };
  return { command: JSON.parse(image.ENTRYPOINT)[0], args, env, folder: temporaryFolder('container') };
}

function runContainer(args, variables = {}) {
  const { command, env, folder } = container(args, variables);
  const { status, stdout, stderr } = spawnSync(command, args, { cwd: folder, env, encoding: 'utf8', timeout: 120_000 });
  return { status, output: stdout + stderr };
}

/** Copies a configuration folder to where the image expects it, through `edit`. Gives the main file. */
function mount(folder, edit, to = temporaryFolder('config')) {
  cpSync(resolve(repository, folder), to, { recursive: true });
  for (const name of readdirSync(to, { recursive: true }).filter((file) => file.endsWith('.yaml'))) {
    writeFileSync(join(to, name), within(image.root, edit(read(join(to, name)))));
  }
  return join(to, 'pep.yaml');
}

async function loopback(hapiUrl) {
  const ports = { 8080: await freePort(), 8081: await freePort(), 9090: await freePort() };
  return (text) =>
    text.replace(/http:\/\/hapi:8080\/fhir|(?:0\.0\.0\.0|127\.0\.0\.1|sandbox):(\d{4})\b/g, (_, port) =>
      port ? `127.0.0.1:${ports[port]}` : hapiUrl,
    );
}

test('Compose publishes on loopback only, keeps HAPI inside, and never restarts the sandbox', () => {
  const published = Object.values(compose.services).flatMap(({ ports }) => ports ?? []);
  assert.deepEqual(
    published.map((port) => port.host_ip ?? port.split(':')[0]),
    ['127.0.0.1', '127.0.0.1'],
  );
  assert.equal(hapi.ports, undefined);
  assert.match(hapi.image, /:v\d+\.\d+\.\d+/);
  assert.ok(Object.keys(hapi.networks).every((name) => compose.networks[name].internal));
  assert.equal(sandbox.restart, undefined);
  assert.equal(pep.depends_on, undefined, 'starting the proxy starts no stand-in');
});

test('the image runs without root or build tools, and holds no configuration', () => {
  assert.equal(image.USER, '1000:1000');
  assert.ok(!existsSync(join(image.root, 'app/node_modules/typescript')));
  assert.deepEqual(readdirSync(image.cwd), []);
});

test('the image runs the demo, with its page', async (t) => {
  const { command, args, env, folder } = container(['demo', '--port', '0']);
  const demo = await startDemo(t, [command, ...args], { cwd: folder, env });
  assert.match(await (await fetch(demo.pageUrl)).text(), /<form>/);
  assert.equal(await demo.interrupt(), 0);
});

test('the stack seeds an empty HAPI, answers the requests of the guide, and logs them on its volume', async (t) => {
  const hapi = await startEmptyHapi('R4');
  t.after(hapi.stop);
  const map = await loopback(hapi.url);
  const config = mount('config', map, image.cwd);
  const start = async ({ command = JSON.parse(image.CMD), healthcheck }) => {
    const args = command.map((word) => within(image.root, map(word)));
    const stop = await startServer({ ...container(args), isReady: () => answers(map(healthcheck.test.at(-1))) });
    t.after(stop);
    return stop;
  };
  await start(pep);
  // Twice: the second start finds its own patients.
  await (await start(sandbox))();
  await start(sandbox);

  const token = await (await fetch(map('http://127.0.0.1:8081/fhir-pep-sandbox/issuer/token'))).text();
  const get = async (path) => {
    const headers = { authorization: `Bearer ${token.trim()}` };
    const response = await fetch(map('http://127.0.0.1:8080/fhir') + path, { headers });
    return [response.status, (await response.json()).entry?.map(({ resource }) => resource.id)];
  };
  assert.deepEqual(await get(guideRequests(CONSENTING).patient), [200, ['sandbox-anna']]);
  assert.deepEqual(await get(guideRequests(CONSENTING).directives), [200, ['sandbox-anna-directive']]);
  assert.deepEqual(await get(guideRequests(OBJECTING).patient), [403, undefined]);
  assert.deepEqual(await get(guideRequests(OBJECTING).directives), [403, undefined]);

  const verified = runContainer(['audit', 'verify', '--config', config]);
  assert.equal(verified.status, 0, verified.output);
  const volume = pep.volumes.map((one) => one.target ?? one.split(':')[1]).find((path) => path.startsWith('/var'));
  assert.notDeepEqual(readdirSync(join(image.root, volume, 'audit')), []);
});

test('the sandbox exits, and writes nothing, before a HAPI that holds other patients', async (t) => {
  const loaded = await startHapi('R4');
  t.after(loaded.stop);
  const { status, output } = runContainer(sandbox.command.map(await loopback(loaded.url)));
  assert.match(output, /holds patients that are not the sandbox's/);
  assert.ok(status > 0);
  assert.equal((await fetch(`${loaded.url}/Patient/${CONSENTING.id}`)).status, 404);
});

test('the holder file is accepted with all its marked lines changed, and refused half-way', () => {
  const check = (...edits) => {
    const config = mount('config', (text) => edits.reduce((result, edit) => result.replaceAll(...edit), text));
    return runContainer(['check', '--config', config]);
  };
  const address = ['http://127.0.0.1:8080/fhir', 'https://fhir.de-linde.example/fhir'];
  const issuer = ['http://sandbox:8081/fhir-pep-sandbox/issuer', 'https://auth.example'];
  const mitz = ['http://sandbox:8081/fhir-pep-sandbox/mitz', 'https://mitz.example/mitz'];
  const done = check(address, issuer, mitz, ['audience: fhir-pep-sandbox', `audience: ${address[1]}`]);
  assert.equal(done.status, 0, done.output);
  for (const edits of [[address], [address, issuer], [address, mitz], [issuer], [mitz]]) {
    const { status, output } = check(...edits);
    assert.equal(status, 1, output);
    assert.match(output, /names the sandbox/);
  }
});

test("the image's opa compiles a holder's own Rego", () => {
  const config = mount('config', (text) => text.replace('- use: pzp_gf', '- { path: ../own, name: own }'));
  mkdirSync(join(dirname(config), 'own'));
  writeFileSync(join(dirname(config), 'own/policy.rego'), 'package own\n\nallow if input.context.mitz_consent\n');
  const { status, output } = runContainer(['check', '--config', config]);
  assert.equal(status, 0, output);
});

test('the Kubernetes configuration loads with what the StatefulSet mounts and takes from its Secret', () => {
  const [set] = parseAllDocuments(read('config/kubernetes/stateful-set.yaml')).map((document) => document.toJS());
  const [{ env, volumeMounts }] = set.spec.template.spec.containers;
  const tls = within(image.root, volumeMounts.find(({ name }) => name === 'mitz').mountPath);
  const authority = new Authority();
  const { cert, key } = authority.client();
  mkdirSync(tls, { recursive: true });
  for (const [name, pem] of Object.entries({ 'tls.crt': cert, 'tls.key': key, 'ca.crt': authority.cert })) {
    writeFileSync(join(tls, name), pem);
  }
  const secret = { 'redis-url': 'redis://127.0.0.1:6379', 'page-link-key': crypto.randomUUID() };
  const variables = Object.fromEntries(env.map(({ name, valueFrom }) => [name, secret[valueFrom.secretKeyRef.key]]));
  const config = mount('config/kubernetes', (text) => text);
  const { status, output } = runContainer(['check', '--config', config], variables);
  assert.equal(status, 0, output);

  const [guard] = parseAllDocuments(read('config/kubernetes/network-policy.yaml')).map((document) => document.toJS());
  assert.deepEqual(
    guard.spec.ingress.map(({ from }) => from),
    [[{ podSelector: { matchLabels: set.spec.template.metadata.labels } }]],
  );
});
