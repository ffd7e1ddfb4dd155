groups:
  - name: certloop
    rules:
      - alert: CertloopDown
        expr: up{job=~"certloop.*"} == 0
        for: 15m
      - alert: CertificateNeedsAttention
        expr: certloop_certificate_ok == 0
        for: 1h
        annotations:
          summary: "{{ $labels.certificate }}: run certloop status on {{ $labels.instance }}"
      - alert: RenewalWouldFail
        expr: certloop_certificate_rehearsal_failed == 1
        annotations:
          summary: "{{ $labels.certificate }}: run certloop rehearse on {{ $labels.instance }}"
      - alert: CertificateNearExpiry
        # A share of its life, so that it suits six days as well as ninety.
        expr: >-
          certloop_certificate_expiry_timestamp_seconds - time()
          < (certloop_certificate_expiry_timestamp_seconds - certloop_certificate_not_before_timestamp_seconds) / 12
        labels:
          severity: critical
      - alert: StapleMissing
        expr: certloop_staple_state{state=~"waiting|refused"} == 1
        for: 1h
      - alert: CRLBundleNeedsAttention
        expr: certloop_bundle_ok == 0
        for: 30m
      - alert: ClockWrong
        expr: certloop_clock_wrong == 1
        for: 2h
  - name: certloop-server
    rules:
      - alert: NameServerBehind
        expr: certloop_nameserver_up == 0 or certloop_dns_leased == 0
        for: 5m
      - alert: DatabaseRewound
        expr: certloop_database_rewound == 1
        labels:
          severity: critical
      - alert: NameServerMisconfigured
        expr: certloop_nameserver_refuses == 1 or certloop_nameserver_duplicated == 1 or certloop_dns_saving == 0
        for: 2m
      - alert: APIFailing
        expr: sum(rate(certloop_api_request_seconds_count{status=~"5.."}[5m])) > 0
        for: 15m
      # Every API node reports the whole fleet, so these take the largest value of a job.
      - alert: FleetCertificatesExpired
        expr: max by (job) (certloop_fleet_installations{state="expired"}) > 0
        for: 15m
        labels:
          severity: critical
        annotations:
          summary: "run certloop-server installations list --health expired"
      - alert: FleetNeedsAttention
        expr: max by (job, state) (certloop_fleet_installations{state=~"failing|expiring"}) > 0
        for: 6h
        annotations:
          summary: "run certloop-server installations list --health {{ $labels.state }}"
      - alert: FleetGoingSilent
        # Some devices are always switched off.
        expr: >-
          max by (job) (certloop_fleet_installations{state="silent"})
          > 0.05 * sum by (job) (max by (job, state) (certloop_fleet_installations{state!="disabled"}))
        for: 1h
        annotations:
          summary: "run certloop-server installations list --silent"
      - alert: FleetBudgetLow
        expr: max by (job) (certloop_fleet_budget_used / certloop_fleet_budget_limit) >= 0.8
        for: 15m
      - alert: FleetWaitingForBudget
        expr: max by (job) (certloop_fleet_budget_waiting) > 0
        for: 3h
      - alert: AuthorityFailing
        expr: certloop_authority_ok == 0
        for: 2m
        annotations:
          summary: "run certloop-server doctor on {{ $labels.instance }}"
      - alert: ServerCertificateNearExpiry
        expr: >-
          certloop_api_certificate_expiry_timestamp_seconds - time() < 2 * 86400
          or certloop_authority_signer_expiry_timestamp_seconds - time() < 14 * 86400
