"""What `ca init` writes below `hosts`."""

TEMPLATE = """\
# url = "https://ca.plant.example"     # what clients call the CA behind a load balancer
# database = "authority.db"            # or postgresql://USER@HOST/NAME
# proofs = ["pk-01", "pop-01", "csr"]  # also: pk-01-05
# lifetime = "90d"
# omit_device_identifiers = false      # true leaves serial numbers out of certificates
# crl_listen = "0.0.0.0:8080"          # also serve the CRLs in plain HTTP, as verifiers fetch them
# proxies = ["127.0.0.1"]              # whose X-Forwarded-For is believed

# [profiles.short]
# lifetime = "1d"
# extended_key_usage = ["clientAuth"]

# Without this section, only an invitation or an attestation authorizes a name.
# [validation]
# challenges = ["http-01", "dns-01", "tls-alpn-01"]
# networks = ["10.20.0.0/16"]          # the only addresses that the CA connects to
# resolver = "10.20.0.1:53"

# A TPM is attested if a manufacturer vouches for it and the inventory lists it. Changes apply at once.
# [attestation]
# manufacturers = ["attestation/manufacturers"]  # certificate files, or folders of them
# inventory = ["attestation/inventory.csv"]      # lines of: identifier,ek_sha256

# A device earns a name with the certificate that its factory, or an earlier CA, gave it.
# [factory.maker]
# roots = ["maker-root.pem"]
# allow = ["permanent-identifier:PLANT-*"]
# identifier = "serial-number"         # or common-name, alternative-name or list

# Without this section, no email address is certified. Make the key with: pkenroll ca email dkim
# [email]
# domains = ["plant.example"]          # the only domains whose addresses are certified
# sender = "acme@ca.plant.example"     # mail to it must reach: pkenroll ca email receive
# relay = "127.0.0.1:25"

# A read-only page about the fleet. Anywhere but on loopback it uses HTTPS, and needs password_file.
# [page]
# listen = "127.0.0.1:8444"
"""
