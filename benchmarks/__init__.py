"""Measurements that the docs show. `make bench` and `make record` run them."""
