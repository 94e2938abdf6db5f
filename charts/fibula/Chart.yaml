apiVersion: v2
name: fibula
description: Turns Kubernetes objects into Linux forwarding state. Routes, SRv6, MPLS, SIIT-DC, BGP and one-way links.
type: application
version: 0.1.0
appVersion: 0.1.0
keywords: [networking, srv6, mpls, siit, bgp]
