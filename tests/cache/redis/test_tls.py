"""TLS to one server, to sentinels and to a cluster. Certificates hold names, not addresses."""

import ssl
import subprocess

import pytest
import trustme

from tests.cache.support import checked, count_found, make_blocks, put, running, store_stats, until
from tests.servers import HOST, Certificates, Cluster, Redis, Sentinel, sentinel_of
from tests.tools import require

BLOCKS = make_blocks(30)
NO_MEMORY = 1024


@pytest.fixture
def authority(tmp_path):
    return Certificates(tmp_path)


async def problem_with(url):
    async with running(url) as cache:
        return store_stats(cache).problem


async def assert_works(url):
    async with running(url, NO_MEMORY) as cache:
        assert store_stats(cache).problem == ""
        assert await count_found(await put(cache, BLOCKS), BLOCKS) == len(BLOCKS)


async def test_sentinels_that_announce_addresses_through_a_failover(authority):
    with Sentinel(tls=authority.issue("localhost")) as group:
        async with running(group.url, NO_MEMORY) as cache:
            namespace, stats = await put(cache, BLOCKS), store_stats(cache)
            assert stats.errors == 0
            await until(lambda: group.replica.holds_all_of(group.primary))
            group.primary.kill()
            await until(lambda: not stats.healthy)
            await until(lambda: stats.healthy)
            assert await count_found(namespace, BLOCKS) == len(BLOCKS)


async def test_a_primary_with_a_certificate_for_some_other_name_is_refused(authority):
    with (
        Redis(tls=authority.issue("other.test")) as primary,
        sentinel_of(primary, tls=authority.issue("localhost")) as sentinel,
    ):
        url = f"rediss+sentinel://localhost:{sentinel.url_port}/blocks?ssl_ca_certs={authority.ca}"
        problem = await problem_with(url)
        assert f"not valid for {HOST} or localhost" in problem
        assert "announce-hostnames" in problem
        assert primary.client.dbsize() == 0


async def test_a_cluster_with_one_name_for_all_through_a_promotion(authority):
    files = authority.issue("localhost")
    with Cluster(tls=[files] * 3) as cluster:
        replica = cluster.add_replica(primary := cluster.nodes[0], tls=files)
        async with running(cluster.url, NO_MEMORY) as cache:
            namespace, stats = await put(cache, BLOCKS), store_stats(cache)
            assert stats.errors == 0
            await until(lambda: replica.holds_all_of(primary))
            primary.kill()
            await until(lambda: cluster.is_promoted(replica))
            await checked(cache)
            await until(lambda: stats.healthy)
            assert await count_found(namespace, BLOCKS) == len(BLOCKS)


async def test_a_cluster_node_is_checked_against_the_name_that_it_announces(authority):
    with Cluster(2, [authority.issue("localhost"), authority.issue("two.test")]) as cluster:
        first, second = cluster.nodes
        url = f"rediss+cluster://localhost:{first.url_port}?ssl_ca_certs={authority.ca}"
        assert "cluster-announce-hostname" in await problem_with(url)
        second.client.config_set("cluster-announce-hostname", "two.test")
        await until(lambda: b"two.test" in first.command("CLUSTER", "NODES"))
        await assert_works(url)
        assert second.client.dbsize()


async def test_one_server_must_hold_the_host_of_the_url(authority):
    with Redis(tls=authority.issue("localhost")) as server:
        assert f"not valid for {HOST};" in await problem_with(server.url)
        await assert_works(server.url.replace(HOST, "localhost"))


async def test_a_private_ca_with_no_key_usage_although_python_is_strict(tmp_path):
    assert ssl.create_default_context().verify_flags & ssl.VERIFY_X509_STRICT
    new = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes"
    (tmp_path / "names").write_text(f"subjectAltName=IP:{HOST}\nauthorityKeyIdentifier=none\n")
    for words in (
        f"req -x509 {new} -keyout ca.key -out ca.crt -subj /CN=authority",
        f"req {new} -keyout key -out request -subj /CN=server",
        "x509 -req -in request -CA ca.crt -CAkey ca.key -extfile names -out crt",
    ):
        command = [require("openssl"), *words.split()]
        subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    (pem := tmp_path / "pem").write_text(
        "".join((tmp_path / n).read_text() for n in ("key", "crt"))
    )
    with Redis(tls=(pem, tmp_path / "ca.crt")) as server:
        await assert_works(server.url)


async def test_an_issuing_ca_is_trusted_without_its_root(tmp_path):
    issuer, pem, ca = trustme.CA().create_child_ca(), tmp_path / "pem", tmp_path / "ca"
    issuer.issue_cert(HOST).private_key_and_cert_chain_pem.write_to_path(pem)
    issuer.cert_pem.write_to_path(ca)
    with Redis(tls=(pem, ca)) as server:
        await assert_works(server.url)


async def test_a_server_that_wants_a_client_certificate(authority):
    with Redis("--tls-auth-clients", "yes", tls=authority.issue(HOST)) as server:
        assert "ssl_certfile" in await problem_with(server.url)
        await assert_works(f"{server.url}&ssl_certfile={authority.issue('site.test')[0]}")


async def test_a_renewed_ca_file_is_read_with_no_restart(authority, tmp_path):
    (tmp_path / "other").mkdir()
    trusted = Certificates(tmp_path / "other").ca
    with Redis(tls=authority.issue(HOST)) as server:
        async with running(server.url.replace(str(authority.ca), str(trusted))) as cache:
            assert "ssl_ca_certs" in store_stats(cache).problem
            authority.ca.replace(trusted)
            await until(lambda: store_stats(cache).healthy)
