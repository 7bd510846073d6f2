"""Synthetic video, as a file or from an RTSP server on loopback that acts as an IP camera."""

import base64
import itertools
import re
import socketserver
import struct
import threading
import time
from contextlib import contextmanager, suppress
from fractions import Fraction

import av
import numpy as np

WIDTH, HEIGHT = 128, 96
LEVELS = 32
_PAYLOAD_BYTES = 1400
_SDP = (
    "v=0\r\no=- 0 0 IN IP4 127.0.0.1\r\ns=camera\r\nt=0 0\r\nm=video 0 RTP/AVP 96\r\n"
    "a=rtpmap:96 H264/90000\r\na=fmtp:96 packetization-mode=1\r\na=control:video\r\n"
)


def picture(number, is_moving=False):
    """Draw a frame whose brightness encodes its number. A uniform change is not motion."""
    pixels = np.full((HEIGHT, WIDTH, 3), 32 + 4 * (number % LEVELS), np.uint8)
    left = number * 7 % (WIDTH - 24) if is_moving else 0
    pixels[48:72, left : left + 24] += 90
    return pixels


def number_of(level):
    """Return a frame's number, modulo LEVELS, from its top left pixel on a scale of 0 to 1."""
    return round((float(level) * 255 - 32) / 4)


def write_clip(path, pictures, rate=25):
    """Write a lossless video, which decodes to exactly these pictures."""
    with av.open(str(path), "w") as container:
        stream = container.add_stream("ffv1", rate=rate)
        pictures = list(pictures)
        (stream.height, stream.width, _), stream.pix_fmt = pictures[0].shape, "bgr0"
        for pixels in pictures:
            container.mux(stream.encode(av.VideoFrame.from_ndarray(pixels, "rgb24")))
        container.mux(stream.encode())
    return path


class Camera(socketserver.ThreadingTCPServer):
    """Sends H.264 over the RTSP connection. Set `is_moving` or `is_on` at any time."""

    daemon_threads = True

    def __init__(self, host, rate, login):
        super().__init__((host, 0), _RtspHandler)
        self.rate, self.login = rate, login
        self.is_moving, self.is_on = False, True
        self.address = f"{host}:{self.server_address[1]}"
        self.uri = f"rtsp://{self.address}/stream"


@contextmanager
def rtsp_camera(rate=20, login=None, host="127.0.0.1"):
    with Camera(host, rate, login) as camera:
        threading.Thread(target=camera.serve_forever, args=(0.05,), daemon=True).start()
        try:
            yield camera
        finally:
            camera.is_on = False
            camera.shutdown()


class _RtspHandler(socketserver.StreamRequestHandler):
    disable_nagle_algorithm = True

    def handle(self):
        with suppress(ConnectionError):
            while self.server.is_on and (request := self._request()):
                if self._answer(request) == "PLAY":
                    self._play()
                    return

    def _request(self):
        return b"".join(itertools.takewhile(bytes.strip, self.rfile)).decode()

    def _answer(self, request):
        method, login = request.split()[0], self.server.login
        status, headers, body = "200 OK", "Session: 1\r\n", ""
        if login and f"Basic {base64.b64encode(login.encode()).decode()}" not in request:
            method, status = None, "401 Unauthorized"
            headers = 'WWW-Authenticate: Basic realm="camera"\r\n'
        elif method == "DESCRIBE":
            body = _SDP
            headers += f"Content-Type: application/sdp\r\nContent-Length: {len(body)}\r\n"
        elif method == "SETUP":
            headers += "Transport: RTP/AVP/TCP;unicast;interleaved=0-1\r\n"
        number = re.search(r"CSeq: (\d+)", request)[1]
        self.wfile.write(f"RTSP/1.0 {status}\r\nCSeq: {number}\r\n{headers}\r\n{body}".encode())
        return method

    def _play(self):
        camera, counter = self.server, itertools.count()
        encoder = av.CodecContext.create("libx264", "w")
        encoder.width, encoder.height, encoder.pix_fmt = WIDTH, HEIGHT, "yuv420p"
        encoder.time_base, encoder.thread_count = Fraction(1, camera.rate), 1
        encoder.options = {"preset": "ultrafast", "tune": "zerolatency", "qp": "4", "g": "10"}
        started = time.monotonic()
        for number in itertools.takewhile(lambda _: camera.is_on, itertools.count()):
            time.sleep(max(0, started + number / camera.rate - time.monotonic()))
            frame = av.VideoFrame.from_ndarray(picture(number, camera.is_moving), "rgb24")
            frame.pts = number
            payloads = list(_payloads(b"".join(map(bytes, encoder.encode(frame)))))
            for index, payload in enumerate(payloads, 1):
                payload_type = 96 | (index == len(payloads)) << 7
                ticks = number * 90000 // camera.rate
                header = struct.pack("!BBHII", 0x80, payload_type, next(counter) % 2**16, ticks, 1)
                self.wfile.write(struct.pack("!cBH", b"$", 0, 12 + len(payload)) + header + payload)


def _payloads(bitstream):
    """Yield RTP payloads: each NAL unit whole, or in FU-A fragments, as in RFC 6184."""
    for unit in filter(None, re.split(b"\x00?\x00\x00\x01", bitstream)):
        if len(unit) <= _PAYLOAD_BYTES:
            yield unit
            continue
        for start in range(1, len(unit), _PAYLOAD_BYTES):
            boundary_bits = (start == 1) << 7 | (start + _PAYLOAD_BYTES >= len(unit)) << 6
            fu_header = bytes([unit[0] & 0xE0 | 28, boundary_bits | unit[0] & 0x1F])
            yield fu_header + unit[start : start + _PAYLOAD_BYTES]
