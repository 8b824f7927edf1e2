"""A simulated Itron Riva, which speaks IEEE 2030.5 to one registered client."""

import ssl
from pathlib import Path
from typing import Any

from drivers.simulator.devices.http_server import DeviceReply, DeviceRequest, HttpDevice
from drivers.sources.ami.certificates import CIPHER, make_certificate

# By each MeterReading's number: its accumulationBehaviour, flowDirection and uom, and its value's path.
_READINGS = {1: (12, 1, 38, "r"), 2: (9, 19, 72, "rs/1/r/1"), 3: (9, 1, 72, "rs/1/r/1")}


class SimulatedRiva(HttpDevice):
    name = "IEEE 2030.5 meter"

    def start(self) -> dict[str, Any]:
        cert_file, key_file = self._certificate("meter-client")
        tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        tls.maximum_version = ssl.TLSVersion.TLSv1_2
        tls.set_ciphers(CIPHER)
        tls.load_cert_chain(*self._certificate("simulated-meter"))
        tls.verify_mode = ssl.CERT_REQUIRED
        tls.load_verify_locations(cert_file)
        files = {"cert_file": str(cert_file), "key_file": str(key_file)}
        return {"meter": {"profile": "ieee2030.5", "url": self._serve(tls), **files}}

    def _certificate(self, name: str) -> tuple[Path, Path]:
        """One from an earlier run is kept, so that the pin and the registration still hold."""
        cert_file, key_file = (self._setup.folder.absolute() / f"{name}.{end}" for end in ("crt", "key"))
        if not cert_file.exists():
            make_certificate(cert_file, key_file)
        return cert_file, key_file

    def _answer(self, request: DeviceRequest) -> DeviceReply:
        path = request.path.partition("?")[0]
        now = self._setup.clock.time()
        state = self._setup.load.state(now)
        values = {1: round(1000 * state.kw), 2: int(state.export_wh), 3: int(state.import_wh)}
        entries = ""
        for number, (accumulation, flow, unit, ending) in _READINGS.items():
            if path == f"/upt/1/mr/{number}/{ending}":
                period = f"<timePeriod><duration>1</duration><start>{int(now)}</start></timePeriod>"
                return _reply("Reading", f"{period}<value>{values[number]}</value>")
            if path == f"/rt/{number}":
                return _reply(
                    "ReadingType",
                    f"<accumulationBehaviour>{accumulation}</accumulationBehaviour>"
                    f"<flowDirection>{flow}</flowDirection>"
                    f"<powerOfTenMultiplier>0</powerOfTenMultiplier><uom>{unit}</uom>",
                )
            entries += (
                f'<MeterReading href="/upt/1/mr/{number}"><ReadingLink href="/upt/1/mr/{number}/{ending}"/>'
                f'<ReadingTypeLink href="/rt/{number}"/></MeterReading>'
            )
        return _reply("MeterReadingList", entries) if path == "/upt/1/mr" else DeviceReply(status=404)


def _reply(element: str, content: str) -> DeviceReply:
    body = f'<{element} xmlns="urn:ieee:std:2030.5:ns">{content}</{element}>'
    return DeviceReply(body.encode(), headers=(("Content-Type", "application/sep+xml"),))
