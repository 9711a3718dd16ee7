# Prometheus alert rules for evenkeel's metrics. The thresholds are a place to start.
groups:
  - name: evenkeel
    rules:
      - alert: EvenkeelCallsFailing
        expr: |
          sum by (job, serviceId) (rate(evenkeel_calls_seconds_count{exception!="none"}[5m])
              or rate(evenkeel_calls_seconds_count{status=~"5.."}[5m]))
            / sum by (job, serviceId) (rate(evenkeel_calls_seconds_count[5m])) > 0.05
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $value | humanizePercentage }} of the calls to {{ $labels.serviceId }} fail after their retries, or are given up"
      - alert: EvenkeelNoInstances
        expr: evenkeel_instances == 0 and evenkeel_discovery_up == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "Discovery lists no instance of {{ $labels.serviceId }}"
      - alert: EvenkeelOverloaded
        expr: sum by (job, serviceId) (rate(evenkeel_calls_seconds_count{exception="BULKHEAD_FULL"}[5m])) > 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "The bulkhead of {{ $labels.serviceId }} refuses calls"
      - alert: EvenkeelInstanceOut
        expr: |
          max by (job, serviceId, serviceInstance_instanceId) (evenkeel_instance_breaker > 0 or evenkeel_instance_healthy == 0)
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.serviceInstance_instanceId }} of {{ $labels.serviceId }} is listed, but ejected or unhealthy"
      - alert: EvenkeelDiscoveryDown
        expr: evenkeel_discovery_up == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Discovery of {{ $labels.serviceId }} is failing, and its last list stands"
      - alert: EvenkeelCanaryWithdrawn
        expr: max by (job, serviceId, lane) (evenkeel_lane_guard) > 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "The guard has withdrawn the lane {{ $labels.lane }} of {{ $labels.serviceId }}"
      - alert: EvenkeelOptionsRefused
        expr: increase(evenkeel_updates_total{result="refused"}[15m]) > 0
        labels: { severity: warning }
        annotations:
          summary: New options were refused, and the last good ones stay. The log says why.
