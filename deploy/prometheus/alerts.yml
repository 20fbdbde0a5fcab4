# Alert rules for rowcast. They expect its nodes to be scraped under the job name "rowcast".
groups:
  - name: rowcast
    rules:
      - alert: RowcastDown
        expr: up{job="rowcast"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "rowcast on {{ $labels.instance }} does not answer. Writes there wait in the changes table until it runs."

      - alert: RowcastDatabaseUnavailable
        expr: rowcast_database_up == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "rowcast on {{ $labels.instance }} cannot use its database. Its log says why."

      # A suspended table is tried again now and then, so one scrape may miss it.
      - alert: RowcastStalled
        expr: max_over_time(rowcast_stalled_seconds[1m]) > 60
        labels: {severity: critical}
        annotations:
          summary: "Replication on {{ $labels.instance }} has work and makes no progress. rowcast status gives the cause."

      - alert: RowcastCutOff
        expr: rowcast_cut_off == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} reaches no other member. It still takes writes, which may conflict later."

      # One alert for a member, however many nodes miss it.
      - alert: RowcastMemberUnreachable
        expr: count by (job, member, id) (rowcast_member_up == 0)
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Member {{ $labels.member }} cannot be reached. Start it, or retire it with rowcast members remove."

      - alert: RowcastLagHigh
        expr: max by (job, member, id) (rowcast_member_lag_seconds > 60 and rowcast_member_up == 1)
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Member {{ $labels.member }} is {{ $value | humanizeDuration }} behind."

      - alert: RowcastNotReady
        expr: rowcast_ready == 0 and rowcast_database_up == 1
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "The copy on {{ $labels.instance }} is not fit to read. rowcast status shows how far it has come."

      - alert: RowcastBacklogGrowing
        expr: rowcast_backlog_rows > 10000 and deriv(rowcast_backlog_rows[10m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The application on {{ $labels.instance }} writes faster than rowcast drains, or holds a lock."

      - alert: RowcastRowsParked
        expr: rowcast_parked_rows > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Table {{ $labels.table }} on {{ $labels.instance }} cannot hold some rows. rowcast conflicts says why."

      - alert: RowcastScheduleFailed
        expr: rowcast_schedule_failed == 1
        labels: {severity: warning}
        annotations:
          summary: "The last {{ $labels.schedule }} on {{ $labels.instance }} failed. rowcast status says why."

      - alert: RowcastAuditDiffers
        expr: rowcast_audit_differing_rows > 0
        labels: {severity: warning}
        annotations:
          summary: "The last audit on {{ $labels.instance }} found rows that differ. rowcast verify --repair mends them."

      - alert: RowcastResendsHigh
        expr: |
          rate(rowcast_resends_total[5m])
            / sum without (type) (rate(rowcast_sent_packets_total[5m])) > 0.1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} sends over a tenth of its packets to {{ $labels.neighbour }} again."

      - alert: RowcastNewConflicts
        expr: increase(rowcast_conflicts_total[15m]) > 0
        labels: {severity: info}
        annotations:
          summary: "Writes lost a conflict on {{ $labels.instance }}. rowcast conflicts shows them, and restores one."
