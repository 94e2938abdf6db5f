groups:
- name: fibula
  rules:
  - alert: FibulaObjectNotReady
    expr: sum by (node, kind, reason) (fibula_objects{reason!="Ready"}) > 0
    for: 5m
    labels: {severity: warning}
    annotations: {summary: "{{ $labels.kind }} is {{ $labels.reason }} on {{ $labels.node }}: see `kubectl get fibula -o wide`"}
  - alert: FibulaAgentWarning
    expr: fibula_warnings > 0
    for: 5m
    labels: {severity: warning}
    annotations: {summary: "The agent on {{ $labels.node }} has a warning: see `kubectl get fibulanodes`"}
  - alert: FibulaAgentDown
    expr: max(fibula_controller_agents_down) > 0
    for: 5m
    labels: {severity: critical}
    annotations: {summary: "Some agents have stopped reporting, so nothing is repaired on their nodes"}
  - alert: FibulaNoLeader
    expr: (sum(fibula_controller_leader) or vector(0)) == 0
    for: 5m
    labels: {severity: warning}
    annotations: {summary: "No controller leads, so statuses are out of date"}
  - alert: FibulaDrift
    expr: increase(fibula_drift_repairs_total[15m]) > 10
    for: 15m
    labels: {severity: warning}
    annotations: {summary: "Something on {{ $labels.node }} keeps undoing Fibula's work: run `fibula doctor` there"}
  - alert: FibulaPeerDown
    expr: fibula_bgp_peers_down > 0
    for: 5m
    labels: {severity: critical}
    annotations: {summary: "A BGP session on {{ $labels.node }} is down: run `fibula show peers` there"}
  - alert: FibulaEmergency
    expr: fibula_emergency > 0
    labels: {severity: critical}
    annotations: {summary: "{{ $labels.node }} has lost its upstream: see `kubectl get ondemandpeerings`"}
  - alert: FibulaPathOnBackup
    expr: fibula_lsp_on_backup > 0
    for: 5m
    labels: {severity: warning}
    annotations: {summary: "StaticLSP/{{ $labels.lsp }} is on its backup at {{ $labels.node }}: check the primary's link"}
  - alert: FibulaPoolEmpty
    expr: fibula_link_free_addresses == 0
    for: 5m
    labels: {severity: warning}
    annotations: {summary: "UnidirectionalLink/{{ $labels.link }} has no address left on {{ $labels.node }}: widen addressPool"}
