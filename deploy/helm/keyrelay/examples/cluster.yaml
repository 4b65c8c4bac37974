# Values for three nodes on PostgreSQL, with no stored credential for any store.
replicas: 3

serviceAccountAnnotations:
  eks.amazonaws.com/role-arn: arn:aws:iam::111122223333:role/keyrelay
  azure.workload.identity/client-id: 00000000-0000-0000-0000-000000000000
podLabels:
  azure.workload.identity/use: "true"

config:
  database: ${DATABASE_URL}
  public_url: https://keyrelay.example
  stores:
    vault: {type: vault, address: "https://vault.example:8200", prefix: shops/, kubernetes: {role: keyrelay}}
    aws: {type: aws, region: eu-west-1, prefix: shops/}
    azure: {type: azure, url: "https://acme.vault.azure.net", credential: workload_identity}
  oidc:
    - issuer: https://oidc.cluster.example
      audience: keyrelay
      claims: {sub: "system:serviceaccount:shop:storefront"}
      role: consumer
      shops: [acme]
