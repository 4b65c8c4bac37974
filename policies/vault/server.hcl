# For the Keyrelay server. Replace "secret" with the store's mount, and "shops/"
# with its prefix.
path "secret/data/shops/*" {
  capabilities = ["create", "read", "update"]
}

# Vault's default policy has these three. They are here for a role without it.

# Preflight asks what the token may do.
path "sys/capabilities-self" {
  capabilities = ["update"]
}

# After a 403, this tells a dead token from a missing capability.
path "auth/token/lookup-self" {
  capabilities = ["read"]
}

path "auth/token/renew-self" {
  capabilities = ["update"]
}
