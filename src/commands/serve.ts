import { collectDefaultMetrics } from 'prom-client';
import { log } from '../log.js';
import { startService } from '../service.js';

export async function serve({ config }: { config: string }): Promise<void> {
  const starting = startService(config);
  // Listening from the first moment, since these signals would otherwise end the process.
  process.on(
    'SIGHUP',
    () =>
      void starting.then(
        (service) => service.reload(),
        () => undefined,
      ),
  );
  const stopped = new Promise<string>((resolve) => process.on('SIGTERM', resolve).on('SIGINT', resolve));
  const service = await starting;
  collectDefaultMetrics();
  log.info({ signal: await stopped }, 'draining');
  await service.stop();
  log.info('stopped');
  process.exit(0);
}
