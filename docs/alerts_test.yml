# Run with: promtool test rules docs/alerts_test.yml
# Each rule is tried with a series that must fire it and one that must not. Time starts at 0.
rule_files: [alerts.yml]
evaluation_interval: 1m
tests:
  - name: conditions fire once they have lasted
    interval: 1m
    input_series:
      - { series: 'up{job="certloop", instance="bad"}', values: 0x180 }
      - { series: 'up{job="certloop-server", instance="bad"}', values: 0x180 }
      - { series: 'up{job="other", instance="good"}', values: 0x180 }
      - { series: 'up{job="certloop", instance="good"}', values: 0x5 1x174 }
      - { series: 'certloop_certificate_ok{instance="bad"}', values: 0x180 }
      - { series: 'certloop_certificate_ok{instance="good"}', values: 0x30 1x149 }
      - { series: 'certloop_certificate_rehearsal_failed{instance="bad"}', values: 0x10 1x170 }
      - { series: 'certloop_certificate_rehearsal_failed{instance="good"}', values: 0x180 }
      - { series: 'certloop_staple_state{instance="bad", state="refused"}', values: 1x180 }
      - { series: 'certloop_staple_state{instance="good", state="waiting"}', values: 1x30 0x149 }
      - { series: 'certloop_bundle_ok{instance="bad"}', values: 0x180 }
      - { series: 'certloop_bundle_ok{instance="good"}', values: 1x180 }
      - { series: 'certloop_clock_wrong{instance="bad"}', values: 1x180 }
      - { series: 'certloop_clock_wrong{instance="good"}', values: 0x180 }
      - { series: 'certloop_nameserver_up{instance="bad", nameserver="ns1"}', values: 0x180 }
      - { series: 'certloop_nameserver_up{instance="good", nameserver="ns1"}', values: 0x2 1x177 }
      - { series: 'certloop_dns_leased{instance="bad"}', values: 0x180 }
      - { series: 'certloop_dns_leased{instance="good"}', values: 1x180 }
    promql_expr_test:
      - expr: ALERTS{alertstate="firing"}
        eval_time: 4m
        exp_samples: []
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 3h
        exp_samples:
          - { labels: '{alertname="CertloopDown", instance="bad"}', value: 2 }
          - { labels: '{alertname="CertificateNeedsAttention", instance="bad"}', value: 1 }
          - { labels: '{alertname="RenewalWouldFail", instance="bad"}', value: 1 }
          - { labels: '{alertname="StapleMissing", instance="bad"}', value: 1 }
          - { labels: '{alertname="CRLBundleNeedsAttention", instance="bad"}', value: 1 }
          - { labels: '{alertname="ClockWrong", instance="bad"}', value: 1 }
          - { labels: '{alertname="NameServerBehind", instance="bad"}', value: 2 }
      - expr: max_over_time(ALERTS{alertstate="firing", instance="good"}[3h])
        eval_time: 3h
        exp_samples: []

  - name: expiry is judged by a share of the life
    interval: 1m
    input_series:
      # Ninety days of life with five left, and six days with one left.
      - { series: 'certloop_certificate_not_before_timestamp_seconds{certificate="long"}', values: -7344000x5 }
      - { series: 'certloop_certificate_expiry_timestamp_seconds{certificate="long"}', values: 432000x5 }
      - { series: 'certloop_certificate_not_before_timestamp_seconds{certificate="short"}', values: -432000x5 }
      - { series: 'certloop_certificate_expiry_timestamp_seconds{certificate="short"}', values: 86400x5 }
    promql_expr_test:
      - expr: count by (alertname, certificate, severity) (ALERTS{alertstate="firing"})
        eval_time: 5m
        exp_samples:
          - { labels: '{alertname="CertificateNearExpiry", certificate="long", severity="critical"}', value: 1 }

  - name: the server's own certificates
    interval: 1m
    input_series:
      - { series: 'certloop_api_certificate_expiry_timestamp_seconds{instance="has none"}', values: 0x5 }
      - { series: 'certloop_api_certificate_expiry_timestamp_seconds{instance="three days"}', values: 259200x5 }
      - { series: 'certloop_api_certificate_expiry_timestamp_seconds{instance="signer"}', values: 2592000x5 }
      - { series: 'certloop_authority_signer_expiry_timestamp_seconds{instance="signer"}', values: 864000x5 }
      - { series: 'certloop_authority_signer_expiry_timestamp_seconds{instance="thirty days"}', values: 2592000x5 }
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 5m
        exp_samples:
          - { labels: '{alertname="ServerCertificateNearExpiry", instance="has none"}', value: 1 }
          - { labels: '{alertname="ServerCertificateNearExpiry", instance="signer"}', value: 1 }

  - name: the API's own errors count, and its clients' do not
    interval: 1m
    input_series:
      - { series: 'certloop_api_request_seconds_count{status="401"}', values: 0+10x60 }
      - { series: 'certloop_api_request_seconds_count{status="503"}', values: 0x30 1+1x29 }
    promql_expr_test:
      - expr: ALERTS
        eval_time: 30m
        exp_samples: []
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 1h
        exp_samples:
          - { labels: '{alertname="APIFailing"}', value: 1 }

  - name: an authority that fails for more than a moment
    interval: 1m
    input_series:
      - { series: 'certloop_authority_ok{instance="bad"}', values: 0x5 }
      - { series: 'certloop_authority_ok{instance="good"}', values: 1x4 0 }
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 5m
        exp_samples:
          - { labels: '{alertname="AuthorityFailing", instance="bad"}', value: 1 }

  - name: an operator's mistakes
    interval: 1m
    input_series:
      - { series: 'certloop_database_rewound{instance="bad"}', values: 1x5 }
      - { series: 'certloop_database_rewound{instance="good"}', values: 0x5 }
      - { series: 'certloop_nameserver_refuses{instance="bad", nameserver="a"}', values: 1x5 }
      - { series: 'certloop_nameserver_duplicated{instance="bad", nameserver="b"}', values: 1x5 }
      - { series: 'certloop_dns_saving{instance="bad"}', values: 0x5 }
      - { series: 'certloop_dns_saving{instance="good"}', values: 1x5 }
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 5m
        exp_samples:
          - { labels: '{alertname="DatabaseRewound", instance="bad"}', value: 1 }
          - { labels: '{alertname="NameServerMisconfigured", instance="bad"}', value: 3 }

  - name: a fleet with two API nodes
    interval: 1m
    input_series:
      - { series: 'certloop_fleet_installations{job="bad", instance="a", state="expired"}', values: 1x400 }
      - { series: 'certloop_fleet_installations{job="bad", instance="b", state="expired"}', values: 1x400 }
      - { series: 'certloop_fleet_installations{job="bad", instance="a", state="failing"}', values: 1x400 }
      - { series: 'certloop_fleet_installations{job="bad", instance="a", state="expiring"}', values: 1x400 }
      - { series: 'certloop_fleet_installations{job="bad", instance="a", state="silent"}', values: 6x400 }
      - { series: 'certloop_fleet_installations{job="bad", instance="a", state="ok"}', values: 91x400 }
      - { series: 'certloop_fleet_installations{job="bad", instance="b", state="ok"}', values: 91x400 }
      - { series: 'certloop_fleet_installations{job="bad", instance="a", state="disabled"}', values: 900x400 }
      - { series: 'certloop_fleet_budget_used{job="bad", instance="a"}', values: 32x400 }
      - { series: 'certloop_fleet_budget_limit{job="bad", instance="a"}', values: 40x400 }
      - { series: 'certloop_fleet_budget_waiting{job="bad", instance="a"}', values: 1x400 }
      - { series: 'certloop_fleet_installations{job="good", instance="a", state="expired"}', values: 0x400 }
      - { series: 'certloop_fleet_installations{job="good", instance="a", state="failing"}', values: 0x299 1x100 }
      - { series: 'certloop_fleet_installations{job="good", instance="a", state="silent"}', values: 4x400 }
      - { series: 'certloop_fleet_installations{job="good", instance="a", state="ok"}', values: 96x400 }
      - { series: 'certloop_fleet_budget_used{job="good", instance="a"}', values: 31x400 }
      - { series: 'certloop_fleet_budget_limit{job="good", instance="a"}', values: 40x400 }
      - { series: 'certloop_fleet_budget_waiting{job="good", instance="a"}', values: 0x299 1x100 }
    promql_expr_test:
      - expr: count by (alertname, job) (ALERTS{alertstate="firing"})
        eval_time: 400m
        exp_samples:
          - { labels: '{alertname="FleetCertificatesExpired", job="bad"}', value: 1 }
          - { labels: '{alertname="FleetNeedsAttention", job="bad"}', value: 2 }
          - { labels: '{alertname="FleetGoingSilent", job="bad"}', value: 1 }
          - { labels: '{alertname="FleetBudgetLow", job="bad"}', value: 1 }
          - { labels: '{alertname="FleetWaitingForBudget", job="bad"}', value: 1 }
