import * as v from '../values.js';
import { timeout, tls } from './connection.js';

const redisUrl = v.scalar('URL', (value) =>
  /^rediss?:\/\/[^\s/]+(?:\/\d*)?$/.test(value) && URL.canParse(value)
    ? value
    : v.refuse('is not a Redis URL', 'Write redis://host:6379 or rediss://, and percent-encode a password.'),
);

export const redis = v.section({
  url: redisUrl.describe('`redis://` or `rediss://`. It may hold a user name and password.'),
  timeout_seconds: timeout(1),
  tls,
});
