# Needs KubeRay 1.6 or later, the image in a registry that the cluster can read, and a secret for the bucket:
#   kubectl create secret generic marl-grid-s3 --from-literal=AWS_ACCESS_KEY_ID=... \
#     --from-literal=AWS_SECRET_ACCESS_KEY=... --from-literal=AWS_REGION=...
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: marl-grid
spec:
  # With --resume, the first attempt starts the run and each later one continues it.
  entrypoint: >-
    marl-grid train factory --out s3://my-bucket/factory --resume --minutes 20
    --address auto --workers 4
  backoffLimit: 3
  shutdownAfterJobFinishes: true
  rayClusterSpec:
    rayVersion: 2.61.0
    authOptions:
      mode: token
    headGroupSpec:
      rayStartParams:
        num-cpus: "0"
      template:
        spec:
          securityContext: &unprivileged
            runAsNonRoot: true
            runAsUser: 1000
            seccompProfile: {type: RuntimeDefault}
          containers:
            - name: head
              image: &image registry.example.com/marl-grid:0.1.0
              envFrom:
                - secretRef: {name: marl-grid-s3}
              resources: &resources
                requests: {cpu: "2", memory: 4Gi}
                limits: {cpu: "2", memory: 4Gi}
    workerGroupSpecs:
      - groupName: workers
        replicas: 2
        minReplicas: 2
        maxReplicas: 2
        rayStartParams: {}
        template:
          spec:
            securityContext: *unprivileged
            containers:
              - name: worker
                image: *image
                resources: *resources
