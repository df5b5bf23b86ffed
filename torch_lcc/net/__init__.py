"""The network: TLS links, the one side that listens (`hub`) and the one that dials (`dialer`)."""
