import * as v from '../values.js';
import { timeout, tls } from './connection.js';

const redisUrl = v.scalar('URL', (value) =>
  /^rediss?:\/\/[^\s/]+(?:\/\d*)?$/.test(value) && URL.canParse(value)
    ? value
    : v.refuse('is not a Redis URL', 'Write redis://host:6379 or rediss://, and percent-encode a password.'),
);

/** The client has one set of credentials for all Sentinels, and one for all nodes. */
const servers = v
  .list(redisUrl, 1)
  .transform((urls, context) =>
    v.report(context, [], () => {
      const rest = urls
        .map((url) => new URL(url))
        .map(({ protocol, username, password }) => `${protocol}${username}:${password}`);
      if (new Set(rest).size > 1)
        v.refuse('differ in more than host and port', 'Give each the same scheme, user and password.');
      return urls;
    }),
  )
  .optional();

export const redis = v.section(
  {
    url: redisUrl
      .optional()
      .describe(
        '`redis://` or `rediss://`. It may hold a user name and password. With `sentinels`, its host is their name for the primary.',
      ),
    sentinels: servers.describe('The Sentinels that know the primary, with their own password if they have one.'),
    cluster: servers.describe('Some nodes of a Redis Cluster, in place of `url`.'),
    timeout_seconds: timeout(1),
    tls,
  },
  ({ url, sentinels, cluster }, context) => {
    v.report(context, ['url'], () => {
      if (!url && !cluster)
        v.refuse('is missing', 'Write redis://host:6379, or list the nodes of a Cluster in cluster.');
    });
    v.report(context, ['cluster'], () => {
      if (cluster && (url || sentinels)) v.refuse('cannot go with url or sentinels', 'Remove one or the other.');
    });
  },
);
