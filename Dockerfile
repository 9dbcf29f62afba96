FROM node:22-alpine AS build
WORKDIR /app
COPY package.json package-lock.json tsconfig.json ./
RUN npm ci --ignore-scripts --no-audit --no-fund
COPY src src
RUN npm run build && chmod +x dist/cli.js && npm prune --omit=dev --ignore-scripts --no-audit --no-fund

FROM node:22-alpine
# opa compiles your own Rego folders when the configuration is loaded.
COPY --from=openpolicyagent/opa:1.22.4-static /opa /usr/local/bin/opa
WORKDIR /app
COPY --from=build /app/node_modules node_modules
COPY --from=build /app/dist dist
COPY package.json LICENSE ./
COPY policies policies
# A new volume takes its owner and mode from the folder that it is mounted on.
RUN ln -s /app/dist/cli.js /usr/local/bin/fhir-pep && install -d -m 700 -o 1000 -g 1000 /var/lib/fhir-pep
ENV NODE_ENV=production
USER 1000:1000
EXPOSE 8080
# The image holds no configuration, so it cannot start with the sandbox's by default.
WORKDIR /etc/fhir-pep
ENTRYPOINT ["fhir-pep"]
CMD ["serve", "--config", "/etc/fhir-pep/pep.yaml"]
