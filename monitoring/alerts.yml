# Prometheus alert rules for `dosfs serve --metrics` and `dosfs mount --metrics`.
groups:
  - name: dosfs
    rules:
      - alert: DosFsWriteBackFailing
        expr: dosfs_write_back_failing == 1
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: '{{ $labels.instance }} cannot store what clients have written'
          description: The data is only in memory. Do not stop the server; `dosfs status` gives the cause.

      - alert: DosFsClientErrors
        expr: sum without (op, side) (increase(dosfs_io_errors_total{side="client"}[5m])) > 0
        labels:
          severity: warning
        annotations:
          summary: '{{ $labels.instance }} is failing requests'
          description: Clients have had I/O errors in the last five minutes. The log names them.

      - alert: DosFsStoreSlow
        expr: |
          histogram_quantile(0.99, sum without (op, side) (
            rate(dosfs_io_duration_seconds_bucket{side="store", op=~"read|write"}[5m])
          )) > 1
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: 'The store behind {{ $labels.instance }} is slow'
          description: One request in a hundred takes more than a second.

      - alert: DosFsReadAheadWasted
        expr: |
          rate(dosfs_read_ahead_wasted_bytes_total[15m]) > rate(dosfs_read_ahead_used_bytes_total[15m])
          and rate(dosfs_read_ahead_wasted_bytes_total[15m]) > 1048576
        for: 30m
        labels:
          severity: info
        annotations:
          summary: '{{ $labels.instance }} wastes most of what it reads ahead'
          description: Raise --cache-size, or lower --read-ahead, with `dosfs tune`.

      - alert: DosFsDown
        expr: up{job="dosfs"} == 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: '{{ $labels.instance }} does not answer scrapes'
          description: If it was killed, check the volume with `dosfs fsck -p` before using it again.
