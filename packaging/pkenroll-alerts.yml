# Example Prometheus alerts for a pkenroll CA. List this file under rule_files.
# Every replica reports the whole fleet, so the rules take the largest count and never the sum.
groups:
  - name: pkenroll
    rules:
      - alert: PkenrollDevicesOverdue
        expr: max by (job) (pkenroll_ca_devices{state="overdue"}) > 0
        # A device that sleeps may pass the end of its window before it next wakes.
        for: 6h
        labels: {severity: warning}
        annotations:
          summary: "Devices that have missed their renewal: {{ $value }}"
          description: "List them with: pkenroll ca devices --dir DIR --state overdue"

      - alert: PkenrollDevicesExpired
        expr: max by (job) (pkenroll_ca_devices{state="expired"}) > 0
        for: 15m
        labels: {severity: critical}
        annotations:
          summary: "Devices whose certificate has ended: {{ $value }}"
          description: "Repair each one, or retire it with: pkenroll ca retire --dir DIR ID"

      - alert: PkenrollDevicesRevoked
        expr: max by (job) (pkenroll_ca_devices{state="revoked"}) > 0
        # A device asks the CA about its certificate every six hours.
        for: 12h
        labels: {severity: critical}
        annotations:
          summary: "Devices that have not replaced a revoked certificate: {{ $value }}"
          description: "List them with: pkenroll ca devices --dir DIR --state revoked"

      - alert: PkenrollFleetUnknown
        expr: absent(pkenroll_ca_devices)
        for: 15m
        labels: {severity: critical}
        annotations:
          summary: "The CA is down, or cannot read its database"

      - alert: PkenrollCaFailing
        expr: sum by (job) (rate(pkenroll_ca_requests_total{status=~"5.."}[10m])) > 0
        for: 15m
        labels: {severity: critical}
        annotations:
          summary: "The CA answers with server errors, and its log says why"

      - alert: PkenrollIssuerEnding
        expr: min by (job) (pkenroll_ca_issuer_expiry_seconds) - time() < 180 * 86400
        labels: {severity: warning}
        annotations:
          summary: "The issuing certificate ends within 180 days"
          description: "Add the next one with: pkenroll ca rotate --dir DIR"
