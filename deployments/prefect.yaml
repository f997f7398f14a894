# One deployment for each study, on a process work pool. Copy this file, set the study file's absolute path and the
# schedule, and see docs/guides/operations.md. The worker's Python must have evaluator-qc installed.
name: evaluator-qc

pull: []  # the flow comes from the installed package, so there is no code to fetch

deployments:
  - name: hearing-study
    entrypoint: evalqc.flows.nightly.nightly
    parameters:
      study: /srv/hearing/study.toml
    schedules:
      - cron: "30 2 * * *"
        timezone: America/New_York
    work_pool:
      name: evalqc
      job_variables:
        env:
          DO_NOT_TRACK: "1"
          PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY: "false"
          PREFECT_SERVER_ANALYTICS_ENABLED: "false"
          PREFECT_TELEMETRY_ENABLE_RESOURCE_METRICS: "false"
          PYTHONWARNINGS: ignore  # a library's warning can quote data
