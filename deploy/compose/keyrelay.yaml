listen: 0.0.0.0:8750
insecure_http: true # the port is published on the host's loopback only
public_url: http://127.0.0.1:8750
database: postgres://keyrelay@postgres/keyrelay?sslmode=disable
stores:
  vault: {type: vault, address: "http://vault:8200", mount: secret, prefix: shops/}
