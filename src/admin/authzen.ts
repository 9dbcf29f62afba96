import { createHash, timingSafeEqual } from 'node:crypto';
import express, { type ErrorRequestHandler, type Request, type RequestHandler, type Router } from 'express';
import { isLoopback } from '../config/exposure.js';
import { toRefusal } from '../failure.js';
import type { Handler } from '../http/handler.js';
import { PolicyTime } from '../policy/time-limit.js';
import { BadEvaluation, evaluateMany, evaluateOne, failureStatus } from './evaluation.js';

const MAX_BODY = '1mb';

/** OpenID AuthZEN Authorization API 1.0: the decision point for other gateways. */
export function authzenRoutes(handler: Handler): Router {
  const router = express.Router();
  router.use(['/access/v1', '/.well-known/authzen-configuration'], echoRequestId, guard(handler));
  router.get('/.well-known/authzen-configuration', (request, response) => {
    const base = `${request.protocol}://${request.host}`;
    response.json({
      policy_decision_point: base,
      access_evaluation_endpoint: `${base}/access/v1/evaluation`,
      access_evaluations_endpoint: `${base}/access/v1/evaluations`,
    });
  });
  const time = (): PolicyTime => new PolicyTime(handler.runtime.config.limits.policy_seconds);
  const json = express.json({ limit: MAX_BODY });
  router.post('/access/v1/evaluation', json, async (request, response) => {
    response.json(await evaluateOne(handler.runtime.holders.all, bodyOf(request), time()));
  });
  router.post('/access/v1/evaluations', json, async (request, response) => {
    response.json(await evaluateMany(handler.runtime.holders.all, bodyOf(request), time()));
  });
  return router.use(explainError);
}

const echoRequestId: RequestHandler = (request, response, next) => {
  const id = request.get('x-request-id');
  if (id) response.set('X-Request-ID', id);
  next();
};

function guard(handler: Handler): RequestHandler {
  const digest = (text: string): Buffer => createHash('sha256').update(text).digest();
  return (request, response, next) => {
    const { secret, listen } = handler.runtime.config.admin ?? {};
    const given = /^bearer +(.+)$/i.exec(request.get('authorization') ?? '')?.[1] ?? '';
    if (secret ? timingSafeEqual(digest(given), digest(secret)) : isLoopback(listen?.host ?? '')) return next();
    const message = secret
      ? 'Send admin.secret as a bearer token.'
      : 'Off loopback, these routes need admin.secret to be set.';
    response.status(401).set('WWW-Authenticate', 'Bearer realm="authzen"').json(message);
  };
}

function bodyOf({ body }: Request): unknown {
  if (body === undefined) throw new BadEvaluation('Send a JSON body as application/json.');
  return body;
}

const explainError: ErrorRequestHandler = (error: { status?: number }, _request, response, _next) => {
  if (error instanceof BadEvaluation) response.status(400).json(error.message);
  else if (error.status === 413) response.status(413).json(`The body is larger than ${MAX_BODY}.`);
  else if (error.status && error.status < 500) response.status(400).json('The body is not valid JSON in UTF-8.');
  else response.status(failureStatus(error)).json(toRefusal(error).message);
};
