#!/bin/sh
# dist.sh VERSION OS/ARCH... writes an archive for each platform, and SHA256SUMS, to dist/. Run it as make dist.
set -eu
cd "$(dirname "$0")/.."
version=$1
shift

case "$*" in
  *windows*) command -v zip >/dev/null || { echo "The Windows archive needs the zip program." >&2; exit 1; } ;;
esac

rm -rf dist
for platform in "$@"; do
  os=${platform%/*} arch=${platform#*/}
  name=couchgate_${version}_${os}_$arch
  echo "$name"
  mkdir -p "dist/$name"
  CGO_ENABLED=0 GOOS=$os GOARCH=$arch go build -trimpath -ldflags "-s -w -X main.version=$version" -o "dist/$name/" ./cmd/couchgate
  # Only tracked files, so that a deploy/.env cannot slip in. The Docker files need the source, and stay out.
  git ls-files README.md CHANGELOG.md 'LICENSE*' docs api/openapi.yaml examples/checklist 'deploy/couchgate.*' deploy/nginx.conf deploy/couchdb/couchgate.ini |
    tar -cf - -T - | tar -xf - -C "dist/$name"
  if [ "$os" = windows ]; then
    (cd dist && zip -qr "$name.zip" "$name")
  else
    tar -czf "dist/$name.tar.gz" -C dist "$name"
  fi
  rm -r "dist/$name"
done

cd dist
if command -v sha256sum >/dev/null; then sha256sum couchgate_*; else shasum -a 256 couchgate_*; fi >SHA256SUMS
cat SHA256SUMS
