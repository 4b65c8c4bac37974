# A program with the agent beside it. It holds neither the key nor a stored token:
# the agent logs in with the pod's service account (see oidc in cluster.yaml).
apiVersion: v1
kind: Pod
metadata: {name: storefront, namespace: shop}
spec:
  serviceAccountName: storefront
  initContainers:
    - name: keyrelay
      image: keyrelay:dev
      restartPolicy: Always # a sidecar: it starts before the program, and stops after it
      args: [agent, --shop, acme, --name, storefront, --proxy, "127.0.0.1:8751"]
      env:
        - {name: KEYRELAY_ADDR, value: "https://keyrelay.example"}
        - {name: KEYRELAY_TOKEN_FILE, value: /var/run/secrets/keyrelay/token}
      volumeMounts:
        - {name: token, mountPath: /var/run/secrets/keyrelay, readOnly: true}
      securityContext:
        runAsNonRoot: true
        allowPrivilegeEscalation: false
        readOnlyRootFilesystem: true
        capabilities: {drop: [ALL]}
  containers:
    - name: storefront
      image: storefront:latest
      env:
        - {name: NEUROON_API_URL, value: "http://127.0.0.1:8751"}
        - {name: NEUROON_API_KEY, value: unused}
  volumes:
    - name: token
      projected:
        sources:
          - serviceAccountToken: {audience: keyrelay, path: token}
