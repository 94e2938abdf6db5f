# A tag like v0.1.0 publishes the image, the chart, the one-file install and the static program, for amd64 and arm64.
# The repository's variable REGISTRY names the registry's host, which must take the workflow's token.
name: release
on:
  push: {tags: ["v*"]}
permissions: {contents: read}
jobs:
  test:
    uses: ./.github/workflows/test.yaml
  build:
    needs: test
    strategy:
      matrix:
        include: [{architecture: amd64, runner: ubuntu-24.04}, {architecture: arm64, runner: ubuntu-24.04-arm}]
    runs-on: ${{ matrix.runner }}
    permissions: {contents: read, packages: write}
    env:
      ARCHITECTURE: ${{ matrix.architecture }}
      GH_TOKEN: ${{ github.token }}
      REGISTRY: ${{ vars.REGISTRY }}
    steps:
    - uses: actions/checkout@v4
    - name: Check the tag, and publish this machine's image
      run: |
        version=${GITHUB_REF_NAME#v}
        grep --line-regexp "version = \"$version\"" Cargo.toml
        image=${REGISTRY:?set the variable REGISTRY}/${GITHUB_REPOSITORY,,}:$version-$ARCHITECTURE
        docker login "$REGISTRY" --username "$GITHUB_ACTOR" --password-stdin <<<"$GH_TOKEN"
        docker build --tag "$image" .
        docker run --rm "$image" --version
        docker push "$image"
        docker cp "$(docker create "$image"):/usr/local/bin/fibula" "fibula-linux-$ARCHITECTURE"
    - uses: actions/upload-artifact@v4
      with:
        name: ${{ matrix.architecture }}
        path: fibula-linux-*
  publish:
    needs: build
    runs-on: ubuntu-latest
    permissions: {contents: write, packages: write}
    env:
      GH_TOKEN: ${{ github.token }}
      REGISTRY: ${{ vars.REGISTRY }}
    steps:
    - uses: actions/checkout@v4
    - uses: actions/download-artifact@v4
      with: {path: release, merge-multiple: true}
    - name: Name the image
      run: |
        echo "VERSION=${GITHUB_REF_NAME#v}" >>"$GITHUB_ENV"
        echo "IMAGE=$REGISTRY/${GITHUB_REPOSITORY,,}" >>"$GITHUB_ENV"
    - name: Publish one name for both images
      run: |
        docker login "$REGISTRY" --username "$GITHUB_ACTOR" --password-stdin <<<"$GH_TOKEN"
        docker buildx imagetools create --tag "$IMAGE:$VERSION" "$IMAGE:$VERSION"-{amd64,arm64}
    - name: Publish the chart
      run: |
        sed --in-place "s|repository: fibula|repository: $IMAGE|" charts/fibula/values.yaml
        helm package charts/fibula --destination release
        helm registry login "$REGISTRY" --username "$GITHUB_ACTOR" --password-stdin <<<"$GH_TOKEN"
        helm push release/fibula-*.tgz "oci://$IMAGE/charts"
    - name: Publish the release
      run: |
        sed "s|\"fibula:$VERSION\"|\"$IMAGE:$VERSION\"|" manifests/install.yaml >release/install.yaml
        cp schemas/fibula.json packaging/fibula.service release
        (cd release && sha256sum -- * >SHA256SUMS)
        gh release create "$GITHUB_REF_NAME" --verify-tag --generate-notes release/*
