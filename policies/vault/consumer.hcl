# For a program that reads one shop's key from Vault itself.
path "secret/data/shops/acme" {
  capabilities = ["read"]
}
