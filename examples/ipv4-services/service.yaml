apiVersion: v1
kind: Service
metadata:
  name: shop
  annotations: {fibula.dev/ipv4-pool: public}
spec:
  selector: {app: shop}
  ports: [{port: 80, targetPort: 5201}]
