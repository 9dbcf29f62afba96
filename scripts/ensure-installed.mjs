// Lets `npm start` and `npm test` work on a fresh clone: installs the locked dependencies when they are missing.
import { execSync } from 'node:child_process';
import { existsSync } from 'node:fs';

if (!existsSync('node_modules/typescript')) execSync('npm ci --include=dev --ignore-scripts', { stdio: 'inherit' });
