apiVersion: v2
name: sentinel-proxy
description: One stable Redis address, from three proxies that are also the Sentinels
type: application
version: 0.2.0
appVersion: 0.2.0
# For a preStop hook that sleeps without a shell.
kubeVersion: ">=1.30.0-0"
