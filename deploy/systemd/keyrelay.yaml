listen: 127.0.0.1:8750
# To serve other machines:
# listen: 0.0.0.0:8750
# public_url: https://keyrelay.example:8750
# tls: {cert_file: /etc/keyrelay/tls.crt, key_file: /etc/keyrelay/tls.key}
data_dir: /var/lib/keyrelay
