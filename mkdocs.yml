# The site is built by Zensical, the successor of Material for MkDocs, which reads this format. Run `make docs`.
site_name: Stepwell
site_description: A Temporal workflow step as one Postgres commit.

theme:
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, navigation.tabs]

markdown_extensions:
  - tables
  - toc:
      permalink: true
  - pymdownx.highlight
  - pymdownx.snippets:
      check_paths: true
  - pymdownx.superfences:
      custom_fences:
        - name: mermaid
          class: mermaid
          format: !!python/name:pymdownx.superfences.fence_code_format

plugins:
  - search
  - offline # The site opens from a folder, with no server.
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
              warn_missing_types: false
            docstring_section_style: list
            docstring_style: google
            filters: ["!^_", "^__(call|aenter|aexit)__$"]
            heading_level: 3
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - How-to guides:
      - Write workflows:
          - how-to/write-a-step.md
          - how-to/write-a-saga.md
          - how-to/run-a-long-lived-workflow.md
          - how-to/use-your-own-session.md
          - how-to/call-an-external-api.md
          - how-to/wait-for-approval.md
          - how-to/keep-state.md
          - how-to/hold-a-lease.md
          - how-to/test-workflows.md
      - Events:
          - how-to/deliver-events.md
          - how-to/handle-events.md
          - how-to/request-a-reply.md
          - how-to/use-debezium.md
      - Agents and graphs:
          - how-to/from-langgraph.md
          - how-to/run-an-agent.md
          - how-to/hold-a-conversation.md
          - how-to/follow-a-run.md
          - how-to/give-an-agent-memory.md
          - how-to/delegate-to-subtasks.md
      - Run and deploy:
          - how-to/run-locally.md
          - how-to/add-to-fastapi.md
          - how-to/add-to-a-worker.md
          - how-to/adopt-in-stages.md
          - how-to/migrate-the-database.md
          - how-to/deploy.md
          - how-to/change-workflow-code.md
          - how-to/upgrade-stepwell.md
          - how-to/move-to-another-namespace.md
          - how-to/serve-the-approvals-page.md
          - how-to/speed-up-sagas.md
      - Operate:
          - how-to/monitor.md
          - runbook.md
          - how-to/recover-a-saga.md
          - how-to/recover-from-a-failover.md
          - how-to/fork-a-saga.md
          - how-to/audit-sagas.md
          - how-to/store-large-values.md
          - how-to/prune-sagas.md
          - how-to/encrypt-data.md
          - how-to/rotate-a-master-key.md
          - how-to/forget-a-saga.md
  - Explanations:
      - explanation/guarantees.md
      - explanation/sagas.md
      - explanation/effects.md
      - explanation/event-delivery.md
      - explanation/lost-commits.md
      - explanation/internals.md
      - explanation/speed.md
  - Reference:
      - reference/api.md
      - reference/commands.md
      - reference/settings.md
      - reference/errors.md
      - reference/steps.md
      - reference/scopes.md
      - reference/sessions.md
      - reference/values.md
      - reference/effects.md
      - reference/approvals.md
      - reference/checkpoints.md
      - reference/events.md
      - reference/sinks.md
      - reference/agents.md
      - reference/graphs.md
      - reference/temporal-limits.md
      - reference/recovery.md
      - reference/database.md
      - reference/migrations.md
      - reference/http-api.md
      - reference/telemetry.md
      - reference/testing.md
      - reference/extras.md
      - reference/shop.md
      - reference/glossary.md
