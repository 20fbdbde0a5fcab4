# promtool test rules deploy/prometheus/alerts_test.yml
rule_files: [alerts.yml]
evaluation_interval: 1m
tests:
  - name: a restart is no outage
    interval: 1m
    input_series:
      - {series: 'up{job="rowcast", instance="a"}', values: 1 0 1 0x10}
      - {series: 'up{job="other", instance="x"}', values: 0x13}
    alert_rule_test:
      - {alertname: RowcastDown, eval_time: 2m, exp_alerts: []}
      - alertname: RowcastDown
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: critical, job: "rowcast", instance: "a"}
            exp_annotations: {summary: "rowcast on a does not answer. Writes there wait in the changes table until it runs."}

  - name: a lost database
    interval: 1m
    input_series:
      - {series: 'rowcast_database_up{instance="a"}', values: 1 0x10}
    alert_rule_test:
      - {alertname: RowcastDatabaseUnavailable, eval_time: 2m, exp_alerts: []}
      - alertname: RowcastDatabaseUnavailable
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: critical, instance: "a"}
            exp_annotations: {summary: "rowcast on a cannot use its database. Its log says why."}

  - name: a node alone
    interval: 1m
    input_series:
      - {series: 'rowcast_cut_off{instance="a"}', values: 0 1x10}
    alert_rule_test:
      - {alertname: RowcastCutOff, eval_time: 4m, exp_alerts: []}
      - alertname: RowcastCutOff
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: critical, instance: "a"}
            exp_annotations: {summary: "a reaches no other member. It still takes writes, which may conflict later."}

  - name: two nodes miss one member
    interval: 1m
    input_series:
      - {series: 'rowcast_member_up{instance="a", member="b", id="1"}', values: 1 0x10}
      - {series: 'rowcast_member_up{instance="c", member="b", id="1"}', values: 1 0x10}
    alert_rule_test:
      - {alertname: RowcastMemberUnreachable, eval_time: 4m, exp_alerts: []}
      - alertname: RowcastMemberUnreachable
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: warning, member: "b", id: "1"}
            exp_annotations: {summary: "Member b cannot be reached. Start it, or retire it with rowcast members remove."}

  - name: only a reachable member counts as slow
    interval: 1m
    input_series:
      - {series: 'rowcast_member_lag_seconds{instance="a", member="b", id="1"}', values: 0 90x10}
      - {series: 'rowcast_member_up{instance="a", member="b", id="1"}', values: 1x11}
      - {series: 'rowcast_member_lag_seconds{instance="a", member="c", id="2"}', values: 900x11}
      - {series: 'rowcast_member_up{instance="a", member="c", id="2"}', values: 0x11}
    alert_rule_test:
      - {alertname: RowcastLagHigh, eval_time: 4m, exp_alerts: []}
      - alertname: RowcastLagHigh
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: warning, member: "b", id: "1"}
            exp_annotations: {summary: "Member b is 1m 30s behind."}

  - name: a long copy, but not a lost database
    interval: 1m
    input_series:
      - {series: 'rowcast_ready{instance="a"}', values: 0x40}
      - {series: 'rowcast_database_up{instance="a"}', values: 1x40}
      - {series: 'rowcast_ready{instance="b"}', values: 0x40}
      - {series: 'rowcast_database_up{instance="b"}', values: 0x40}
    alert_rule_test:
      - {alertname: RowcastNotReady, eval_time: 20m, exp_alerts: []}
      - alertname: RowcastNotReady
        eval_time: 35m
        exp_alerts:
          - exp_labels: {severity: warning, instance: "a"}
            exp_annotations: {summary: "The copy on a is not fit to read. rowcast status shows how far it has come."}

  - name: a backlog that grows, but not one that shrinks
    interval: 1m
    input_series:
      - {series: 'rowcast_backlog_rows{instance="a"}', values: 20000+1000x20}
      - {series: 'rowcast_backlog_rows{instance="b"}', values: 90000-1000x20}
    alert_rule_test:
      - {alertname: RowcastBacklogGrowing, eval_time: 5m, exp_alerts: []}
      - alertname: RowcastBacklogGrowing
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, instance: "a"}
            exp_annotations: {summary: "The application on a writes faster than rowcast drains, or holds a lock."}

  - name: rows that stay parked
    interval: 1m
    input_series:
      - {series: 'rowcast_parked_rows{instance="a", table="t"}', values: 2x15}
      - {series: 'rowcast_parked_rows{instance="a", table="u"}', values: 2 2 0x13}
    alert_rule_test:
      - {alertname: RowcastRowsParked, eval_time: 5m, exp_alerts: []}
      - alertname: RowcastRowsParked
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning, instance: "a", table: "t"}
            exp_annotations: {summary: "Table t on a cannot hold some rows. rowcast conflicts says why."}

  - name: a failed audit
    interval: 1m
    input_series:
      - {series: 'rowcast_schedule_failed{instance="a", schedule="audit"}', values: 0 0 1 1}
    alert_rule_test:
      - {alertname: RowcastScheduleFailed, eval_time: 1m, exp_alerts: []}
      - alertname: RowcastScheduleFailed
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, instance: "a", schedule: "audit"}
            exp_annotations: {summary: "The last audit on a failed. rowcast status says why."}

  - name: an audit that finds differences
    interval: 1m
    input_series:
      - {series: 'rowcast_audit_differing_rows{instance="a"}', values: 0 0 3 3}
    alert_rule_test:
      - {alertname: RowcastAuditDiffers, eval_time: 1m, exp_alerts: []}
      - alertname: RowcastAuditDiffers
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, instance: "a"}
            exp_annotations: {summary: "The last audit on a found rows that differ. rowcast verify --repair mends them."}

  - name: a lossy link beside a good one
    interval: 1m
    input_series:
      - {series: 'rowcast_resends_total{instance="a", neighbour="b"}', values: 0+30x20}
      - {series: 'rowcast_sent_packets_total{instance="a", neighbour="b", type="hello"}', values: 0+50x20}
      - {series: 'rowcast_sent_packets_total{instance="a", neighbour="b", type="csu_request"}', values: 0+50x20}
      - {series: 'rowcast_resends_total{instance="a", neighbour="c"}', values: 0+1x20}
      - {series: 'rowcast_sent_packets_total{instance="a", neighbour="c", type="hello"}', values: 0+50x20}
    alert_rule_test:
      - {alertname: RowcastResendsHigh, eval_time: 10m, exp_alerts: []}
      - alertname: RowcastResendsHigh
        eval_time: 18m
        exp_alerts:
          - exp_labels: {severity: warning, instance: "a", neighbour: "b"}
            exp_annotations: {summary: "a sends over a tenth of its packets to b again."}

  - name: a new conflict, but not a restart
    interval: 1m
    input_series:
      - {series: 'rowcast_conflicts_total{instance="a"}', values: 5 5 0 0 1 1}
    alert_rule_test:
      - {alertname: RowcastNewConflicts, eval_time: 3m, exp_alerts: []}
      - alertname: RowcastNewConflicts
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: info, instance: "a"}
            exp_annotations: {summary: "Writes lost a conflict on a. rowcast conflicts shows them, and restores one."}

  - name: a lock that passes, and a table that keeps failing
    interval: 1m
    input_series:
      - {series: 'rowcast_stalled_seconds{instance="a", table=""}', values: 10 stale}
      - {series: 'rowcast_stalled_seconds{instance="a", table="orders"}', values: 5+60x5}
    alert_rule_test:
      - {alertname: RowcastStalled, eval_time: 0m, exp_alerts: []}
      - alertname: RowcastStalled
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical, instance: "a", table: "orders"}
            exp_annotations: {summary: "Replication on a has work and makes no progress. rowcast status gives the cause."}
