apiVersion: v2
name: sendonce
description: A deduplicating transfer proxy. Bytes that have crossed once cross again as references.
type: application
version: 1.2.0
appVersion: "1.2.0"
kubeVersion: ">=1.27.0-0"
keywords: [deduplication, proxy, wan]
