// Installs the package as a user would, outside the checkout, and uses only what was installed.

import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { cpSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { basename, dirname, join, resolve } from 'node:path';
import { test } from 'node:test';
import { parse, stringify } from 'yaml';
import { startDemo } from '../support/demo.js';
import { answers, freePort, startServer, temporaryFolder } from './harness/server.js';

const repository = resolve(import.meta.dirname, '../..');
const shipped = readdirSync(join(repository, 'policies'), { recursive: true })
  .filter((file) => basename(file) === 'manifest.yaml')
  .map(dirname);

const run = (cwd, command, ...args) =>
  execFileSync(command, args, {
    cwd,
    encoding: 'utf8',
    stdio: 'pipe',
    timeout: 600_000,
    env: { ...process.env, npm_config_prefer_offline: 'true', npm_config_audit: 'false' },
  });

/** A repository of its own with what a commit of the working tree would hold, so that nothing is built beforehand. */
function freshClone() {
  const clone = temporaryFolder('clone');
  const filter = (path) => !['.git', 'node_modules'].includes(basename(path));
  cpSync(repository, clone, { recursive: true, filter });
  run(clone, 'git', 'init');
  run(clone, 'git', 'clean', '-dfX');
  run(clone, 'git', 'add', '.');
  run(clone, 'git', '-c', 'user.name=test', '-c', 'user.email=test@example.org', 'commit', '-m', 'Package');
  return clone;
}

const sources = {
  'npm pack'(clone) {
    symlinkSync(join(repository, 'node_modules'), join(clone, 'node_modules'));
    return join(clone, run(clone, 'npm', 'pack').trim().split('\n').at(-1));
  },
  'a git URL': (clone) => `git+file://${clone}`,
};

for (const [name, source] of Object.entries(sources)) {
  test(`installed from ${name}, fhir-pep runs the demo and serves its shipped policies`, async (t) => {
    const home = temporaryFolder('install');
    writeFileSync(join(home, 'package.json'), '{}');
    run(home, 'npm', 'install', source(freshClone()));
    const bin = join(home, 'node_modules/.bin/fhir-pep');
    // Node alone: shipped policies need no opa.
    const nodeOnly = temporaryFolder('path');
    symlinkSync(process.execPath, join(nodeOnly, 'node'));
    const env = { PATH: nodeOnly };

    const demo = await startDemo(t, [bin, 'demo', '--port', '0'], { cwd: home, env });
    const script = demo.lines.map((line) =>
      line
        .replace(/^curl/, "curl -s -w '\\nstatus %{http_code}\\n'")
        .replace(/ explain .*/, '$& > explained.txt || test $? = 1'),
    );
    const pasted = run(home, 'sh', '-ec', script.join('\n'));
    assert.deepEqual(pasted.match(/(?<=^status )\d+/gm), ['200', '200', '403', '403']);
    assert.match(pasted, /Reanimatie/);
    assert.match(readFileSync(join(home, 'explained.txt'), 'utf8'), /^Refused/);
    assert.match(pasted.split(/^status \d+/m).at(-1), /Proefziekenhuis/, 'the access log names who asked');
    assert.match(readFileSync(join(home, 'review.html'), 'utf8'), /<html lang="en">/);
    assert.match(await (await fetch(demo.pageUrl)).text(), /<form>/);

    // A second proxy before the demo's stand-ins, with every policy in the package.
    const port = await freePort();
    const base = `http://127.0.0.1:${port}/fhir`;
    const holder = parse(readFileSync(join(dirname(demo.config), 'holder.yaml'), 'utf8'));
    assert.ok(shipped.includes('pzp_gf'));
    const capability_statements = [join(home, 'node_modules/fhir-pep/config/examples/lab2zorg.json')];
    const policies = shipped.map((use) => (use === 'capability' ? { use, capability_statements } : { use }));
    writeFileSync(join(home, 'holder.yaml'), stringify({ ...holder, public_url: base, policies }));
    const settings = { listen: `127.0.0.1:${port}`, audit: { directory: 'audit' }, holders: ['holder.yaml'] };
    writeFileSync(join(home, 'pep.yaml'), stringify(settings));
    const args = ['serve', '--config', 'pep.yaml'];
    const isReady = () => answers(`${base}/metadata`);
    t.after(await startServer({ command: bin, args, folder: home, env: { PATH: `${nodeOnly}:/usr/bin` }, isReady }));

    const headers = { authorization: `Bearer ${(await (await fetch(demo.tokenUrl)).text()).trim()}` };
    const statusOf = async (url) => (await fetch(url.replace(holder.public_url, base), { headers })).status;
    assert.deepEqual(await Promise.all(demo.urls.map(statusOf)), [200, 200, 403, 403]);
    assert.equal(await demo.interrupt(), 0);
  });
}
