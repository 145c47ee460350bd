FROM python:3.12.11-slim-bookworm AS build
WORKDIR /source
COPY . .
ARG EXTRAS=agents,kafka,kms,otel,redis,sqs,storage,stripe,web,webhooks
RUN python -m venv /opt/stepwell && /opt/stepwell/bin/pip install --no-cache-dir -c constraints.txt ".[$EXTRAS]"

FROM python:3.12.11-slim-bookworm
RUN useradd --uid 10001 --create-home stepwell
COPY --from=build /opt/stepwell /opt/stepwell
ENV PATH=/opt/stepwell/bin:$PATH PYTHONUNBUFFERED=1
USER 10001
WORKDIR /home/stepwell
ENTRYPOINT ["stepwell"]
CMD ["worker"]
