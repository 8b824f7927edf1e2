"""`certificate`, and what `doctor` checks of the files and ports of meters without Modbus."""

import os
import tomllib
from datetime import timedelta

import pytest
from cryptography import x509
from cryptography.hazmat.primitives.hashes import SHA256

from agent.config import load_config
from agent.setup.checks.permissions import check_files
from drivers.sources.ami.certificates import make_certificate
from tests.rig import write_config

RIVA = {"profile": "ieee2030.5", "url": "https://127.0.0.1:1"}


@pytest.fixture
def service_folder(tmp_path):
    if os.geteuid():
        pytest.skip("only root can make another user's folder")
    folder, state = tmp_path / "etc/meter-agent", tmp_path / "var/lib/meter-agent"
    for each in (folder, state):
        each.mkdir(parents=True)
    for each in (tmp_path, *tmp_path.rglob("*")):
        each.chmod(0o755)
    os.chown(state, 990, 990)
    return folder


def problems(config):
    config.chmod(0o644)
    return [each.detail for each in check_files(load_config(config)) if "read-only" not in each.detail]


def test_it_makes_what_the_meter_asks_for_and_never_replaces_it(cli, tmp_path):
    made = cli("certificate", "--json").json
    pem = (tmp_path / "meter-client.crt").read_bytes()
    certificate = x509.load_pem_x509_certificate(pem)
    assert made["lfdi"] == certificate.fingerprint(SHA256()).hex()[:40].upper()
    assert made["expires"] == certificate.not_valid_after_utc.isoformat()
    assert certificate.not_valid_after_utc - certificate.not_valid_before_utc == timedelta(days=1094)
    assert (certificate.public_key().curve.name, certificate.signature_hash_algorithm.name) == (
        "secp256r1",
        "sha256",
    )
    usage, policies = map(
        certificate.extensions.get_extension_for_class, (x509.KeyUsage, x509.CertificatePolicies)
    )
    assert usage.critical and usage.value.digital_signature and policies.critical
    assert policies.value[0].policy_identifier.dotted_string == "1.3.6.1.4.1.40732.2.2"
    assert (tmp_path / "meter-client.key").stat().st_mode & 0o777 == 0o600
    assert b"PRIVATE" not in pem

    again = cli("certificate").out
    assert made["lfdi"] in again and "is kept" in again
    assert tomllib.loads(again.rpartition("\n\n")[2])["key_file"] == "meter-client.key"
    assert cli("certificate", "--name", "next", "--json").json["lfdi"] != made["lfdi"]


@pytest.mark.parametrize("lost", ["meter-client.crt", "meter-client.key"])
def test_half_a_pair_is_left_alone(cli, tmp_path, lost):
    cli("certificate")
    (tmp_path / lost).unlink()
    result = cli("certificate")
    assert (result.status, "put that back" in result.err, (tmp_path / lost).exists()) == (2, True, False)


def test_without_openssl_it_says_what_to_install(cli, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    assert "apt install openssl" in cli("certificate").err


def test_the_configs_own_certificate_is_shown_and_its_end_is_warned_of(cli, tmp_path):
    make_certificate(tmp_path / "old.crt", tmp_path / "old.key", days=59)
    config = write_config(tmp_path, meter='cert_file = "old.crt"\nkey_file = "old.key"', **RIVA)
    result = cli("certificate")
    assert "old.crt is kept" in result.out and "expires on" in result.err
    (problem,) = problems(config)
    assert "expires on" in problem


def test_the_service_can_read_the_key_and_other_users_cannot(cli, service_folder):
    config = write_config(service_folder, meter='cert_file = "a.crt"\nkey_file = "a.key"', **RIVA)
    assert cli("certificate", "--config", config).status == 0
    assert problems(config) == []
    (service_folder / "a.key").chmod(0o600)
    assert problems(config) == [f"the service cannot read {service_folder}/a.key"]


def test_doctor_checks_an_emu2s_port_and_home_assistants_token(service_folder):
    port, token = service_folder / "port", service_folder / "token"
    for each in (port, token):
        each.touch(0o600)
    more = '[home_assistant]\nurl = "http://127.0.0.1:1"\ntoken_file = "token"'
    config = write_config(service_folder, profile="rainforest-emu2", url=f"serial://{port}", more=more)
    assert problems(config) == [f"the service cannot read {token}", f"the service cannot open {port}"]
